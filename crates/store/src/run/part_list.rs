//! For one part of a file's blocks, such as a field: where it is in each page, and its minimum and maximum there.
//!
//! With these lists a scan reads only the columns that it needs, of only the pages that may have a match. They are
//! read when they are needed, so memory does not grow with the number of fields.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use meander_columns::encodings::{Input, Integers};
use meander_columns::{Block, Part};
use meander_feature::Malformed;
use meander_feature::encoding::Sink;
use meander_query::index_key::{KeyClasses, MinMax};
use xxhash_rust::xxh3::xxh3_64;

use super::footer::Extent;
use super::{MISMATCH, Run, cache};
use crate::Result;

/// A part in one page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PartInfo {
    page: u32,
    /// From the start of the page.
    pub offset: u32,
    pub bytes: u32,
    pub checksum: u32,
    pub min_max: MinMax,
}

impl PartInfo {
    /// Each of a block's parts.
    pub fn all(page: usize, block: &Block) -> impl Iterator<Item = Result<(Part, Self), Malformed>> {
        block.parts().map(move |(part, span)| {
            let min_max = if part.as_field().is_some() { MinMax::of(block, part)? } else { MinMax::NULLS };
            let (offset, bytes, checksum) =
                (span.start as u32, span.len() as u32, xxh3_64(&block.bytes()[span]) as u32);
            Ok((part, Self { page: page as u32, offset, bytes, checksum, min_max }))
        })
    }

    fn to_numbers(self) -> [i64; 7] {
        let Self { page, offset, bytes, checksum, min_max: MinMax { classes, least, greatest } } = self;
        [page.into(), offset.into(), bytes.into(), checksum.into(), classes.0.into(), least, greatest]
    }

    #[inline]
    fn from_numbers([page, offset, bytes, checksum, classes, least, greatest]: [i64; 7]) -> Self {
        let min_max = MinMax { classes: KeyClasses(classes as u8), least, greatest };
        Self { page: page as u32, offset: offset as u32, bytes: bytes as u32, checksum: checksum as u32, min_max }
    }
}

/// A part that takes more of a page than this is not kept in memory.
const KEPT_BYTES: u32 = 2560;

/// In the order of the pages, leaving out those that do not have the part.
#[derive(Default)]
pub struct PartList(Vec<ListedPart>);

pub struct ListedPart {
    pub info: PartInfo,
    /// Its checked bytes, once they have been read.
    kept: OnceLock<Box<[u8]>>,
}

impl PartList {
    /// Damage is recorded as damage to `page`.
    pub fn read(run: &Run, extent: &Extent, page: usize) -> Result<Self> {
        let bytes = run.extent(extent, page)?;
        let decode = |mut input: Input<'_>| {
            let count = input.count(run.pages.len())?;
            let mut next = || Integers::read(&mut input, count).map(|array| array.to_vec());
            let arrays = [next()?, next()?, next()?, next()?, next()?, next()?, next()?];
            let infos = (0..count).map(|at| PartInfo::from_numbers(arrays.each_ref().map(|array| array[at])));
            Ok(Self(infos.map(|info| ListedPart { info, kept: OnceLock::new() }).collect()))
        };
        decode(Input(&bytes)).map_err(|error: Malformed| run.condemn(page, error))
    }

    /// The same, unless it is held in memory.
    pub fn of(run: &Run, part: Part, page: usize) -> Result<Arc<Self>> {
        let Ok(at) = run.part_lists.binary_search_by_key(&part, |(own, _)| *own) else { return Ok(Arc::default()) };
        let extent = &run.part_lists[at].1;
        cache::get(&cache::COLUMNS, run.cache_key(extent.offset), || Self::read(run, extent, page).map(Arc::new))
    }

    /// The memory that it takes once all of its parts have been read.
    pub fn most_bytes(&self) -> usize {
        let kept = self.0.iter().map(|own| own.info.bytes).filter(|bytes| *bytes <= KEPT_BYTES);
        size_of_val(&self.0[..]) + kept.map(|bytes| bytes as usize).sum::<usize>()
    }

    #[inline]
    pub fn get(&self, page: usize) -> Option<&ListedPart> {
        let in_place = self.0.get(page).filter(|own| own.info.page as usize == page);
        in_place.or_else(|| self.0.binary_search_by_key(&(page as u32), |own| own.info.page).ok().map(|at| &self.0[at]))
    }
}

impl ListedPart {
    /// Appends its checked bytes.
    #[inline]
    pub fn read(&self, run: &Run, out: &mut Vec<u8>) -> Result<()> {
        if let Some(kept) = self.kept.get() {
            out.extend_from_slice(kept);
            return Ok(());
        }
        let (PartInfo { page, offset, bytes, checksum, .. }, start) = (self.info, out.len());
        let (page, offset) = (page as usize, run.pages[page as usize].offset + u64::from(offset));
        run.fetch_into(offset, bytes as usize, out).map_err(|error| run.unreadable(page, error))?;
        if !run.is_intact(&out[start..], |found| found as u32 == checksum) {
            return Err(run.condemn(page, MISMATCH));
        }
        if bytes <= KEPT_BYTES {
            self.kept.get_or_init(|| out[start..].into());
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct PartListWriter(BTreeMap<Part, Vec<PartInfo>>);

impl PartListWriter {
    pub fn add(&mut self, page: usize, block: &Block) -> Result<(), Malformed> {
        PartInfo::all(page, block)
            .try_for_each(|info| info.map(|(part, info)| self.0.entry(part).or_default().push(info)))
    }

    /// Appends the lists to `out`, which starts at `offset` in its file.
    pub fn finish(self, out: &mut Vec<u8>, offset: u64) -> Vec<(Part, Extent)> {
        let write = |list: &[PartInfo], out: &mut Vec<u8>| {
            out.varint(list.len() as u64);
            (0..7).for_each(|at| {
                Integers::write(&list.iter().map(|info| info.to_numbers()[at]).collect::<Vec<_>>(), out)
            });
        };
        self.0.into_iter().map(|(part, list)| (part, Extent::append(out, offset, |out| write(&list, out)))).collect()
    }
}
