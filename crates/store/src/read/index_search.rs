//! Chooses, for one slice, between a scan and its indexes, by how many rows and blocks each would read.
//!
//! An index is dropped as soon as it turns out to lead to too many rows. By then it has cost a fraction of the scan, so
//! it never makes a query much slower.

use meander_query::{FieldLookup, Lookup};

use super::selector::Effort;
use crate::Result;
use crate::run::index::{BLOCK_ENTRIES, BlockEntries, Probe};
use crate::run::{Run, cache};

/// An index must rule out all but one row in this many. With more, nearly every page is read anyway.
const SELECTIVITY: usize = 8;
/// So few blocks or rows cost next to nothing, however small the scan is.
const FEW: usize = 4;

/// What a scan would read.
#[derive(Clone, Copy)]
pub struct ScanSize {
    pub pages: usize,
    pub rows: usize,
}

impl ScanSize {
    /// Whether an index that leads to so many of its rows is the better way.
    pub fn is_beaten_by(self, rows: usize) -> bool {
        rows <= self.rows / SELECTIVITY || rows <= FEW && rows < self.rows
    }

    /// The most entries that are worth collecting.
    fn entries(self) -> usize {
        self.rows / SELECTIVITY + 2 * BLOCK_ENTRIES
    }
}

pub enum IndexSearch<'a> {
    Field(&'a FieldLookup, Vec<Probe<'a>>),
    /// The cheapest first.
    All(Vec<Self>),
    Any(Vec<Self>),
}

impl<'a> IndexSearch<'a> {
    /// `None` if the run's indexes cannot serve the lookup, or a scan is plainly cheaper. It reads nothing.
    pub fn plan(run: &'a Run, lookup: &'a Lookup, scan: ScanSize) -> Option<Self> {
        // Reading a block of an index costs about as much as reading a column of a page.
        let most_blocks = scan.pages.max(FEW);
        let search = match lookup {
            Lookup::Field(lookup) => {
                let (mut probes, mut rows) = (Vec::new(), 0);
                for probe in run.index(lookup.field)?.probes(lookup) {
                    rows += if probe.is_inside { BLOCK_ENTRIES } else { 0 };
                    probes.push(probe);
                    if probes.len() > most_blocks || rows > scan.entries() {
                        return None;
                    }
                }
                Self::Field(lookup, probes)
            }
            Lookup::All(parts) => {
                let mut served: Vec<_> = parts.iter().filter_map(|part| Self::plan(run, part, scan)).collect();
                served.sort_by_key(Self::blocks);
                (!served.is_empty()).then_some(Self::All(served))?
            }
            Lookup::Any(parts) => {
                Self::Any(parts.iter().map(|part| Self::plan(run, part, scan)).collect::<Option<_>>()?)
            }
        };
        (search.blocks() <= most_blocks).then_some(search)
    }

    /// The fewest blocks that it reads.
    fn blocks(&self) -> usize {
        match self {
            Self::Field(_, probes) => probes.len(),
            Self::All(parts) => parts.first().map_or(0, Self::blocks),
            Self::Any(parts) => parts.iter().map(Self::blocks).sum(),
        }
    }

    /// The ordinals that may match, in order, or `None` if there are too many. Damage is recorded as damage to `page`.
    pub fn run(&self, run: &Run, page: usize, scan: ScanSize, effort: &mut Effort) -> Result<Option<Vec<u32>>> {
        let mut found = Vec::new();
        match self {
            Self::Field(lookup, probes) => {
                for probe in probes {
                    let bytes = cache::get(&cache::BY_INDEX, run.cache_key(probe.extent.offset), || {
                        run.extent(probe.extent, page)
                    })?;
                    effort.bytes += bytes.len();
                    let entries = BlockEntries::read(&bytes, probe.class).map_err(|error| run.condemn(page, error))?;
                    entries.find(probe, lookup, &mut found);
                    if found.len() > scan.entries() {
                        return Ok(None);
                    }
                }
                effort.indexes.insert(lookup.field);
            }
            Self::Any(parts) => {
                for part in parts {
                    match part.run(run, page, scan, effort)? {
                        Some(more) if found.len() + more.len() <= scan.entries() => found.extend(more),
                        _ => return Ok(None),
                    }
                }
            }
            Self::All(parts) => return Self::intersect(parts, run, page, scan, effort),
        }
        found.sort_unstable();
        found.dedup();
        Ok(Some(found))
    }

    fn intersect(
        parts: &[Self],
        run: &Run,
        page: usize,
        scan: ScanSize,
        effort: &mut Effort,
    ) -> Result<Option<Vec<u32>>> {
        let mut found: Option<Vec<u32>> = None;
        for part in parts {
            // Another index is worth its blocks only if it can save reading more pages than that.
            if found.as_ref().is_some_and(|found| found.len().min(scan.pages) <= 2 * part.blocks()) {
                break;
            }
            match (&mut found, part.run(run, page, scan, effort)?) {
                (Some(found), Some(other)) => found.retain(|ordinal| other.binary_search(ordinal).is_ok()),
                (None, first) => found = first,
                (Some(_), None) => {}
            }
        }
        Ok(found)
    }
}
