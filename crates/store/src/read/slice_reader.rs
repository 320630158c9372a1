//! Finds one slice's matches, a page at a time: by the R-tree, by indexes, by both, or by a scan.

use crate::run::page::Rows;
use bytes::Bytes;
use meander_feature::{KeyRange, Malformed};
use meander_query::{Matcher, Verdict};

use super::columns::ColumnReader;
use super::index_search::{IndexSearch, ScanSize};
use super::selector::{Effort, MOST_EXPANSION, Selector};
use crate::run::cache;
use crate::run::page::{Form, Page, Picked};
use crate::table::slice::Slice;
use crate::{Error, Result};

/// The most bytes of neighbouring pages that are fetched at once.
const READ_AHEAD_BYTES: usize = 96 << 10;
/// What passing over a page unread counts for, in bytes read.
const SKIP_BYTES: usize = 64;
/// A block of more features than this has only points or small shapes, which are not worth keeping unpacked.
const UNPACKED_FEATURES: u64 = 192;

pub struct SliceReader {
    pub slice: Slice,
    /// The pages still to read, last first.
    pages: Vec<u32>,
    /// The only ordinals that can match, in order, if an index was used.
    candidates: Option<Vec<u32>>,
    columns: Option<Box<ColumnReader>>,
    /// Unchecked bytes of the next pages, and where in the file they start.
    ahead: (u64, Bytes),
    fetched: usize,
}

impl SliceReader {
    /// `None` if there is nothing to read. Every later call must use the same `clip` and selector.
    pub fn new(
        slice: &Slice,
        clip: Option<&KeyRange>,
        selector: Selector<'_>,
        effort: &mut Effort,
    ) -> Result<Option<Self>> {
        let near = selector.pages(slice, clip);
        if near.as_ref().is_some_and(Vec::is_empty) {
            return Ok(None);
        }
        let candidates = unless_damaged(search_indexes(slice, clip, near.as_deref(), selector, effort))?;
        let mut pages = match &candidates {
            Some(ordinals) => ordinals.iter().rev().map(|ordinal| slice.run.page_at(*ordinal) as u32).collect(),
            None => near.unwrap_or_else(|| slice.pages_in(clip).rev().map(|page| page as u32).collect()),
        };
        pages.dedup();
        let Some(first) = pages.last().map(|page| *page as usize) else { return Ok(None) };
        let expects_matches = candidates.is_some() || selector.matcher.and_then(Matcher::filter_parts).is_none();
        let columns = unless_damaged(ColumnReader::new(&slice.run, first, pages.len(), selector, expects_matches))?;
        let (slice, columns) = (slice.clone(), columns.map(Box::new));
        Ok(Some(Self { slice, pages, candidates, columns, ahead: Default::default(), fetched: 0 }))
    }

    pub fn next_page(&self) -> Option<usize> {
        self.pages.last().map(|page| *page as usize)
    }

    pub fn skip(&mut self) {
        self.pages.pop();
    }

    /// Passes over the next page and gives its number of features, if they are known to match without reading it.
    pub fn skip_if_all_match(&mut self, clip: Option<&KeyRange>, selector: Selector<'_>) -> Option<u64> {
        let number = self.next_page()?;
        let all_match = selector.judge(&self.slice.run.pages[number].summary) == Verdict::All;
        (all_match && self.slice.is_inside(number, clip)).then(|| self.pages.pop())?;
        Some(self.slice.live_count(number))
    }

    /// The matches of the next page, if it has any. After a failure the page is still next.
    pub fn read(
        &mut self,
        clip: Option<&KeyRange>,
        selector: Selector<'_>,
        effort: &mut Effort,
    ) -> Result<Option<Picked>> {
        let number = self.next_page().ok_or(Malformed)?;
        let verdict = selector.judge(&self.slice.run.pages[number].summary);
        let rows = if verdict == Verdict::None { Rows::EMPTY } else { self.possible_rows(number, selector) };
        effort.bytes += SKIP_BYTES;
        let picked = if rows.is_empty() { None } else { self.pick(number, rows, verdict, clip, selector, effort)? };
        self.pages.pop();
        Ok(picked)
    }

    /// The live rows of a page that no index, minimum or maximum rules out.
    fn possible_rows(&self, number: usize, selector: Selector<'_>) -> Rows {
        let info = &self.slice.run.pages[number];
        if let Some(candidates) = &self.candidates {
            let own = candidates[candidates.partition_point(|ordinal| *ordinal < info.first)..].iter();
            let own =
                own.take_while(|ordinal| info.ordinals().contains(ordinal)).filter(|own| self.slice.is_live(**own));
            return own.map(|ordinal| (ordinal - info.first) as usize).collect();
        }
        match self.columns.as_ref().zip(selector.matcher.and_then(Matcher::lookup)) {
            Some((columns, lookup)) if info.form == Form::Columns && !columns.may_match(number, lookup) => Rows::EMPTY,
            _ => self.slice.live_rows(number),
        }
    }

    fn pick(
        &mut self,
        number: usize,
        mut rows: Rows,
        verdict: Verdict,
        clip: Option<&KeyRange>,
        selector: Selector<'_>,
        effort: &mut Effort,
    ) -> Result<Option<Picked>> {
        let run = &self.slice.run;
        let info = &run.pages[number];
        let in_place = verdict == Verdict::All || selector.is_in_place(&info.summary);
        let columns =
            self.columns.as_ref().filter(|_| info.form == Form::Columns && self.slice.is_inside(number, clip));
        let (page, has_output) = match columns.map(|own| own.read_first(run, number, in_place, effort)).transpose()? {
            Some(Some(read)) => read,
            _ => (self.read_whole(number, selector, effort)?, true),
        };
        if let Some((block, row)) = page.as_block().zip(rows.first()).filter(|_| self.candidates.is_some()) {
            block.prefetch(row);
        }
        let run = &self.slice.run;
        rows = rows & self.slice.rows_in(number, &page, clip)?;
        effort.examined += rows.len() as u64;
        if verdict != Verdict::All {
            rows = selector
                .pick(&page, &rows, in_place)
                .map_or_else(|| selector.pick_each(&run.page(number)?, &rows), Ok)?;
        }
        if rows.is_empty() || has_output {
            return Ok((!rows.is_empty()).then(|| Picked::new(page, rows)));
        }
        let output =
            self.columns.as_ref().map(|columns| columns.read_output(run, number, effort)).transpose()?.flatten();
        effort.bytes += if output.is_none() { run.pages[number].bytes as usize } else { 0 };
        Ok(Some(Picked::new(output.map_or_else(|| run.page(number), Ok)?, rows)))
    }

    fn read_whole(&mut self, number: usize, selector: Selector<'_>, effort: &mut Effort) -> Result<Page> {
        let (run, info) = (&self.slice.run, &self.slice.run.pages[number]);
        effort.bytes += (info.bytes as usize).max(info.summary.digest.volume as usize / MOST_EXPANSION);
        if self.candidates.is_some() {
            return run.page_by_index(number);
        }
        let may_unpack = info.form == Form::Columns
            && info.summary.digest.features <= UNPACKED_FEATURES
            && selector.matcher.and_then(Matcher::boxes).is_some();
        let Some(key) = run.cache_key(info.offset).filter(|_| may_unpack) else { return self.read_stored(number) };
        if let Some(bytes) = cache::UNPACKED.get(&key) {
            return run.parse(number, bytes);
        }
        let page = self.read_stored(number)?;
        // Whoever meets a feature that cannot be unpacked will name it.
        let Some(block) = page.as_block().and_then(|block| block.unpacked().ok().flatten()) else { return Ok(page) };
        cache::UNPACKED.insert(key, block.share(block.bytes()));
        Ok(Page::Columns(block))
    }

    fn read_stored(&mut self, number: usize) -> Result<Page> {
        let info = &self.slice.run.pages[number];
        let (offset, length) = (info.offset, info.bytes as usize);
        if offset < self.ahead.0 || offset + length as u64 > self.ahead.0 + self.ahead.1.len() as u64 {
            self.ahead = (offset, self.fetch(number)?);
        }
        let start = (offset - self.ahead.0) as usize;
        self.slice.run.parse(number, self.slice.run.check(number, self.ahead.1.slice(start..start + length))?)
    }

    /// Fetches a page and the wanted ones that adjoin it: more of them the longer the reader has gone on.
    fn fetch(&mut self, number: usize) -> Result<Bytes> {
        let (run, budget) = (&self.slice.run, (self.fetched + READ_AHEAD_BYTES / 4).min(READ_AHEAD_BYTES));
        let (offset, alone) = (run.pages[number].offset, run.pages[number].bytes as usize);
        let mut length = alone;
        for next in self.pages.iter().rev().skip(1).map(|next| &run.pages[*next as usize]) {
            if next.offset != offset + length as u64 || length + next.bytes as usize > budget {
                break;
            }
            length += next.bytes as usize;
        }
        let bytes = match run.fetch(offset, length) {
            // Damage further on must not fail a reader that never gets there.
            Err(_) if length > alone => run.fetch(offset, alone),
            fetched => fetched,
        };
        let bytes = bytes.map_err(|error| run.unreadable(number, error))?;
        self.fetched += bytes.len();
        Ok(bytes)
    }
}

/// The ordinals that indexes lead to, unless a scan is better. `near` lists the pages in the right place, last first.
fn search_indexes(
    slice: &Slice,
    clip: Option<&KeyRange>,
    near: Option<&[u32]>,
    selector: Selector<'_>,
    effort: &mut Effort,
) -> Result<Option<Vec<u32>>> {
    let run = &*slice.run;
    let Some(lookup) = selector.matcher.filter(|_| !run.indexes.is_empty()).and_then(Matcher::lookup) else {
        return Ok(None);
    };
    let pages = slice.pages_in(clip);
    let Some(last) = pages.clone().last() else { return Ok(None) };
    let ordinals = run.pages[pages.start].first..run.pages[last].ordinals().end;
    let scan = match near {
        Some(near) => ScanSize { pages: near.len(), rows: near.len() * ordinals.len() / pages.len() },
        None => ScanSize { pages: pages.len(), rows: ordinals.len() },
    };
    let Some(search) = IndexSearch::plan(run, lookup, scan) else { return Ok(None) };
    let mut own = Effort::default();
    let found = search.run(run, pages.start, scan, &mut own)?;
    effort.bytes += own.bytes;
    let Some(mut found) = found else { return Ok(None) };
    let is_near = |ordinal: u32| {
        near.is_none_or(|near| near.binary_search_by(|page| run.page_at(ordinal).cmp(&(*page as usize))).is_ok())
    };
    found.retain(|ordinal| ordinals.contains(ordinal) && is_near(*ordinal));
    if !scan.is_beaten_by(found.len()) {
        return Ok(None);
    }
    effort.indexes.extend(own.indexes);
    Ok(Some(found))
}

/// The pages are enough for an exact answer, so damage to an index or a list is recorded and then read past.
fn unless_damaged<T>(outcome: Result<Option<T>>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Damaged(_)) => Ok(None),
        outcome => outcome,
    }
}
