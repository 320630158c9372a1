//! Reads only some parts of a file's blocks.

use std::sync::Arc;

use meander_columns::{Block, Part, Parts};
use meander_query::Lookup;
use meander_query::index_key::MinMax;

use super::selector::{Effort, Selector};
use crate::Result;
use crate::run::Run;
use crate::run::page::Page;
use crate::run::part_list::PartList;

/// What one more read of the file costs, in bytes read.
const READ_BYTES: usize = 1 << 10;
/// A part's list is worth reading for at least this many pages, and for at least one in this many of the file's.
const FEWEST_PAGES: usize = 4;
const SPARSEST: usize = 64;
const MOST_PARTS: usize = 32;

pub struct ColumnReader {
    lists: Vec<(Part, Arc<PartList>)>,
    /// What to read first: of a page that is all in the right place, and of one whose geometry must be tested.
    first: [Parts; 2],
    output: Parts,
}

impl ColumnReader {
    /// `None` if `pages` pages are better read whole. With `expects_matches`, the caller's parts are read at once.
    /// Damage is recorded as damage to `page`.
    pub fn new(
        run: &Run,
        page: usize,
        pages: usize,
        selector: Selector<'_>,
        expects_matches: bool,
    ) -> Result<Option<Self>> {
        let filter = selector.matcher.and_then(|matcher| matcher.filter_parts());
        let is_narrow = selector.output.list().is_some_and(|parts| !parts.is_empty() || filter.is_some());
        if run.part_lists.is_empty()
            || pages < FEWEST_PAGES.max(run.pages.len() / SPARSEST)
            || expects_matches && !is_narrow
        {
            return Ok(None);
        }
        let tested = filter.cloned().unwrap_or_default();
        let first = if expects_matches { tested.union(selector.output) } else { tested };
        let first = [first.clone(), first.union(&Parts::from_iter([Part::GEOMETRY]))];
        let all = if is_narrow { &first[1].union(selector.output) } else { &first[1] };
        let Some(parts) = all.list().filter(|parts| parts.len() <= MOST_PARTS) else { return Ok(None) };
        let lists = parts.iter().map(|part| Ok((*part, PartList::of(run, *part, page)?))).collect::<Result<_>>()?;
        Ok(Some(Self { lists, first, output: selector.output.clone() }))
    }

    fn list(&self, part: Part) -> Option<&PartList> {
        self.lists.iter().find(|(own, _)| *own == part).map(|(_, list)| &**list)
    }

    /// What the minima and maxima of a block say.
    pub fn may_match(&self, page: usize, lookup: &Lookup) -> bool {
        lookup.may_match(&mut |field| {
            Some(self.list(Part::field(field))?.get(page).map_or(MinMax::NULLS, |own| own.info.min_max))
        })
    }

    /// What it takes to test a block's rows, and whether that also has the caller's parts. Here and below, `None` means
    /// that the page is better read whole.
    pub fn read_first(
        &self,
        run: &Run,
        page: usize,
        in_place: bool,
        effort: &mut Effort,
    ) -> Result<Option<(Page, bool)>> {
        let parts = &self.first[usize::from(!in_place)];
        Ok(self.read(run, page, parts, effort)?.map(|page| (page, parts.covers(&self.output))))
    }

    pub fn read_output(&self, run: &Run, page: usize, effort: &mut Effort) -> Result<Option<Page>> {
        self.read(run, page, &self.output, effort)
    }

    fn read(&self, run: &Run, page: usize, parts: &Parts, effort: &mut Effort) -> Result<Option<Page>> {
        let (Some(wanted), info) = (parts.list(), &run.pages[page]) else { return Ok(None) };
        // A point's place on the curve may follow from its coordinates, and then takes next to no bytes.
        let curves = wanted.contains(&Part::CURVES).then(|| self.list(Part::CURVES)?.get(page)).flatten();
        let needs_points = curves.is_some_and(|curves| curves.info.bytes <= Block::DERIVED_CURVES_BYTES);
        let is_wanted = |part: Part| wanted.contains(&part) || needs_points && part == Part::GEOMETRY;
        let present = self
            .lists
            .iter()
            .filter(|(part, _)| is_wanted(*part))
            .filter_map(|(part, list)| Some((*part, list.get(page)?)));
        let lengths = present.clone().map(|(part, own)| (part, own.info.bytes as usize));
        let (count, length) = lengths.clone().fold((0, 0), |(count, length), (_, own)| (count + 1, length + own));
        if length + count * READ_BYTES >= info.bytes as usize + 2 * READ_BYTES {
            return Ok(None);
        }
        effort.bytes += length + count * READ_BYTES;
        let mut bytes = Vec::with_capacity(Block::head_len(count) + length + 8);
        Block::write_head(info.ordinals().len(), lengths, &mut bytes);
        present.into_iter().try_for_each(|(_, part)| part.read(run, &mut bytes))?;
        // Unpacking is quickest where eight bytes can be read past the last value.
        bytes.extend([0; 8]);
        Ok(Some(Page::Columns(Block::parse(bytes.into()).map_err(|error| run.condemn(page, error))?)))
    }
}
