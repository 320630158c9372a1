//! Any number of files, read as one stream of rows.

use std::path::PathBuf;

use meander_feature::Field;
use meander_geometry::Crs;

use super::files::{discover, hive};
use super::no_geometry;
use super::options::{Place, Progress, ReadOptions, Row, Summary};
use super::pipeline::column_types::ColumnTypes;
use super::pipeline::crs_choice;
use super::pipeline::fields::Fields;
use super::pipeline::pass::Pass;
use super::pipeline::prescan::Plan;
use super::reader::Source;
use crate::error::{Error, Result};

/// Files that are read as one stream of rows.
pub struct Input {
    sources: Vec<(Source, Plan)>,
    options: ReadOptions,
    crs: Crs,
    fields: Fields,
    columns: ColumnTypes,
    generate_ids: bool,
    notices: Vec<String>,
    /// How many of the notices have been taken.
    taken: usize,
}

impl Input {
    /// Opens files, folders and archives; `-` is stdin. CSV files, and files that state no CRS, are read through once.
    pub fn open(paths: &[PathBuf], options: ReadOptions) -> Result<Self> {
        let mut notices = Vec::new();
        let mut sources = discover::sources(paths, &options, &mut notices)?;
        no_geometry::check(&Vec::from_iter(sources.iter().map(|source| &source.about)), &options, &mut notices)?;
        hive::agree(&mut sources);
        let mut columns = ColumnTypes::default();
        let (sources, crs) = crs_choice::plan(sources, &options, &mut columns, &mut notices)?;
        let fields = Fields::new(&options);
        Ok(Self { sources, options, crs, fields, columns, generate_ids: false, notices, taken: 0 })
    }

    /// Hands every row to `sink`, in the same order each time, until it or a bad row fails.
    pub fn read<E: From<Error>>(&mut self, mut sink: impl FnMut(Row<'_>) -> Result<(), E>) -> Result<Summary, E> {
        let mut failure = None;
        let mut sink = |row: Row<'_>| sink(row).map_err(|error| failure = Some(error)).is_ok();
        let mut pass = Pass::new(&self.options, &self.columns, &mut self.fields, &mut self.notices, self.generate_ids);
        let outcome = pass.run(&self.sources, &mut sink);
        self.notices.extend(self.sources.iter().filter(|_| outcome.is_ok()).filter_map(|(_, plan)| plan.take_notice()));
        failure.map_or(outcome.map_err(E::from), Err)
    }

    /// The CRS of the rows.
    pub fn crs(&self) -> &Crs {
        &self.crs
    }

    /// The fields seen so far. They are final after one pass, and no position ever changes.
    pub fn fields(&self) -> &[Field] {
        self.fields.all()
    }

    pub fn progress(&self) -> Progress {
        self.options.progress.clone()
    }

    /// Makes later passes generate every id, and keep the format's own ids as a property.
    pub fn generate_ids(&mut self) {
        self.generate_ids = true;
    }

    /// For example `roads.csv line 812`.
    pub fn describe(&self, place: Place) -> String {
        let source = self.sources.get(place.file as usize);
        source.map_or_else(|| format!("row {}", place.number), |(source, _)| source.about.place(place.number))
    }

    /// What the user should be told and has not been. Ask after opening and after a pass.
    pub fn take_notices(&mut self) -> Vec<String> {
        const MOST: usize = 30;
        let new = &self.notices[std::mem::replace(&mut self.taken, self.notices.len())..];
        let rest = (new.len() > MOST).then(|| format!("{} more notices are not shown", new.len() - MOST));
        new.iter().take(MOST).cloned().chain(rest).collect()
    }
}
