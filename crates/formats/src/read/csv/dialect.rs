//! Finds a table's delimiter, its header and its geometry, from its first rows.

use std::io::Read;

use meander_feature::Value;

use super::records::Records;
use crate::error::{Error, Result};
use crate::read::column_names::{self, Content, Located};
use crate::read::files::blob::Blob;
use crate::read::no_geometry;
use crate::read::options::ReadOptions;
use crate::read::text::geometry::looks_like_geometry;
use crate::read::text::{angle, is_missing};
use crate::table;

const DELIMITERS: [u8; 5] = *b",;\t| ";
/// How many rows may stand above the header, and how many are looked at in all.
const TITLE_ROWS: usize = 50;
const SAMPLE_ROWS: usize = 100;

pub struct Layout {
    pub delimiter: u8,
    /// How many rows, the header included, come before the data.
    pub skip: usize,
    pub header_line: u64,
    pub names: Vec<String>,
    /// The columns that had no name. They are left out if they hold nothing.
    pub unnamed: Vec<bool>,
    pub located: Located,
    /// Other columns that are named as if they held the geometry.
    pub rival: Option<Located>,
    pub id: Option<usize>,
    /// Whether the cells are padded with spaces, as the header is.
    pub padded: bool,
    /// Whether Meander wrote the file, so that exactly the quoted cells are text.
    pub exported: bool,
}

struct SampleRow {
    line: u64,
    cells: Vec<(String, bool)>,
}

impl SampleRow {
    fn names(&self) -> Vec<String> {
        let invisible = |letter: char| letter.is_whitespace() || matches!(letter, '\u{feff}' | '\u{200b}');
        table::distinct_names(self.cells.iter().map(|(text, _)| text.trim_matches(invisible).to_owned()))
    }

    /// No other program quotes the last name of a header and not the first, and none keeps that when it saves.
    fn is_export_header(&self, names: &[String], geometry: usize) -> bool {
        let id = table::find_added(table::ID, names.iter().map(String::as_str));
        id == Some(0) && !self.cells[0].1 && geometry + 1 == names.len() && self.cells[geometry].1
    }
}

struct Sample {
    delimiter: u8,
    rows: Vec<SampleRow>,
    /// What stopped the sample short.
    error: Option<Error>,
}

impl Sample {
    fn take(blob: &Blob, delimiter: u8) -> Result<Self> {
        const BYTES: u64 = 4 << 20;
        let mut records = Records::new(blob.buffered()?.take(BYTES), delimiter);
        let mut sample = Self { delimiter, rows: Vec::new(), error: None };
        while sample.rows.len() < SAMPLE_ROWS {
            match records.next() {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => {
                    let subject = format!("{} line {}", blob.name, records.line);
                    sample.error = (records.bytes_read < BYTES).then(|| error.about(subject));
                    break;
                }
            }
            let start = |text: &str| text[..text.floor_char_boundary(2000)].to_owned();
            let cells = records.cells().into_iter().flat_map(|cells| cells.iter());
            let cells = cells.map(|cell| (start(cell.text), cell.quoted)).collect();
            sample.rows.push(SampleRow { line: records.line, cells });
        }
        Ok(sample)
    }

    fn values_below(&self, header: usize, column: usize) -> impl Iterator<Item = &str> {
        let cells = self.rows[header + 1..].iter().filter_map(move |row| row.cells.get(column));
        cells.map(|(text, _)| text.trim()).filter(|text| !text.is_empty())
    }

    fn content(&self, header: usize, column: usize) -> Content {
        let values = || self.values_below(header, column).filter(|text| !is_missing(text));
        let is_pair = |text: &str| text.contains(['.', '°']) && angle::pair(text, &mut String::new()).is_some();
        match values().next() {
            None => Content::Nothing,
            Some(_) if values().any(looks_like_geometry) => Content::Geometry,
            Some(first) if is_pair(first) => Content::Pairs,
            Some(_) => Content::Other,
        }
    }

    /// How many of the rows below are as wide as this one, in tenths, and how wide it is.
    fn regularity(&self, header: usize) -> (usize, usize) {
        let (width, below) = (self.rows[header].cells.len(), &self.rows[header + 1..]);
        let same = below.iter().filter(|row| row.cells.len() == width).count();
        ((10 * same).checked_div(below.len()).unwrap_or(10), width)
    }

    fn by_name(&self, options: &ReadOptions) -> Option<(usize, Located)> {
        let is_data = |row: &SampleRow| row.cells.iter().any(|(text, _)| looks_like_geometry(text));
        let above_data = self.rows.iter().take(TITLE_ROWS).take_while(|row| !is_data(row)).count();
        let candidates = (0..above_data).filter_map(|header| {
            let names = self.rows[header].names();
            let content = |column: usize| match self.content(header, column) {
                Content::Nothing if self.rows[header].is_export_header(&names, column) => Content::Geometry,
                content => content,
            };
            Some((header, column_names::locate(&names, options, content)?))
        });
        // A title may mention the columns, but the rows below it are not as wide as it is.
        candidates.min_by_key(|(header, _)| self.regularity(*header).0 < 5)
    }

    fn likely_header(&self) -> Option<usize> {
        let filled = |row: &SampleRow| row.cells.iter().filter(|(text, _)| !text.trim().is_empty()).count();
        let is_header = |header: &usize| {
            let (regularity, width) = self.regularity(*header);
            regularity >= 5 && 2 * filled(&self.rows[*header]) > width
        };
        (0..self.rows.len().min(TITLE_ROWS)).find(is_header).or((!self.rows.is_empty()).then_some(0))
    }

    fn by_content(&self) -> Option<(usize, Located)> {
        let header = self.likely_header()?;
        let cells = &self.rows[header].cells;
        let holds_geometry =
            |column: &usize| self.values_below(header, *column).next().is_some_and(looks_like_geometry);
        let column = (0..cells.len()).find(holds_geometry).filter(|column| !looks_like_geometry(&cells[*column].0))?;
        Some((header, Located::Geometry(column)))
    }
}

pub fn find(blob: &Blob, options: &ReadOptions) -> Result<Layout> {
    let delimiters = options.delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let mut samples = delimiters.iter().map(|delimiter| Sample::take(blob, *delimiter)).collect::<Result<Vec<_>>>()?;
    // Of equals, `max_by_key` takes the last.
    samples.reverse();
    if options.no_geometry {
        return without_geometry(samples, blob, options);
    }
    let best = |find: &dyn Fn(&Sample) -> Option<(usize, Located)>| {
        let found = samples.iter().filter_map(|sample| Some((sample, find(sample)?)));
        found.max_by_key(|(sample, (header, _))| (sample.delimiter != b' ', sample.regularity(*header)))
    };
    let unasked = options.xy.is_none() && options.geometry_column.is_none();
    let by_content = || best(&|sample| sample.by_content().filter(|_| unasked && sample.delimiter != b' '));
    match best(&|sample| sample.by_name(options)).or_else(by_content) {
        Some((sample, (header, located))) => Ok(Layout::new(sample, header, located)),
        None => without_geometry(samples, blob, options),
    }
}

impl Layout {
    fn new(sample: &Sample, header: usize, located: Located) -> Self {
        let (row, mut names) = (&sample.rows[header], sample.rows[header].names());
        let id = table::find_added(table::ID, names.iter().map(String::as_str)).filter(|id| !located.uses(*id));
        let exported = matches!(located, Located::Geometry(column) if row.is_export_header(&names, column));
        let is_empty = |column: &usize| sample.content(header, *column) == Content::Nothing;
        let rival = match located {
            Located::Geometry(_) => column_names::coordinate_columns(&names).filter(|_| !exported),
            Located::Xy { .. } => {
                column_names::geometry_columns(&names).into_iter().find(is_empty).map(Located::Geometry)
            }
            Located::Nowhere => None,
        };
        if exported {
            names = names.iter().map(|name| table::unguarded(name).into()).collect();
        }
        Self {
            delimiter: sample.delimiter,
            skip: header + 1,
            header_line: row.line,
            unnamed: row.cells.iter().map(|(text, _)| text.trim().is_empty()).collect(),
            padded: row.cells.iter().any(|(text, quoted)| !quoted && text.trim() != text),
            names,
            located,
            rival,
            id,
            exported,
        }
    }
}

fn without_geometry(samples: Vec<Sample>, blob: &Blob, options: &ReadOptions) -> Result<Layout> {
    let rank = |sample: &Sample| {
        let header = sample.likely_header()?;
        let (regularity, width) = sample.regularity(header);
        // Decimal commas make the rows regular too, but not the header above them.
        let explained = sample.rows[header..].iter().filter(|row| row.cells.len() == width).count();
        Some((sample.delimiter != b' ', width > 1, explained, regularity, width))
    };
    let empty = || Error::new("the file is empty");
    let mut sample = samples.into_iter().max_by_key(rank).ok_or_else(empty)?;
    if let Some(error) = sample.error.take() {
        return Err(error);
    }
    let header = sample.likely_header().ok_or_else(empty)?;
    let (row, (regularity, width)) = (&sample.rows[header], sample.regularity(header));
    if width == 0 {
        return Err(crate::read::files::encoding::not_utf8());
    }
    if options.no_geometry {
        return Ok(Layout::new(&sample, header, Located::Nowhere));
    }
    let is_data = |text: &str| text.trim().replace(',', ".").parse::<f64>().is_ok() || looks_like_geometry(text);
    if row.cells.iter().filter(|(text, _)| is_data(text)).count() >= width.div_ceil(3) {
        let cause = format!("line {} holds data where a header should name the columns", row.line);
        return Err(Error::new(cause).advise("Add a header, such as name,lon,lat."));
    }
    // Any text at all reads as a table of one column, or as a header with no rows.
    let is_evident = width > 1 && header + 1 < sample.rows.len();
    if regularity < 5 || !is_evident && !["csv", "tsv"].contains(&blob.extension().as_str()) {
        return Err(column_names::not_located(&row.names(), options));
    }
    let values = |column| sample.values_below(header, column).map(|text| Value::Text(text.into())).collect();
    let located = no_geometry::accept(&row.names(), &Vec::from_iter((0..width).map(values)), options)?;
    Ok(Layout::new(&sample, header, located))
}
