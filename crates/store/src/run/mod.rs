//! A run: immutable pages in key order, in memory or in a file, and what is kept in memory to find them.
//!
//! A feature's ordinal is its position in the run. Every read of a file checks a checksum that the footer holds.

pub mod bloom_filter;
pub mod builder;
pub mod cache;
pub mod file;
pub mod footer;
pub mod index;
pub mod index_writer;
pub mod page;
pub mod page_cache;
pub mod part_list;
pub mod row_page;
pub mod rtree;
pub mod writer;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use meander_columns::{Part, Parts};
use meander_feature::{Bounds, Digest, Key, Malformed};
use parking_lot::Mutex;
use rstar::RTree;
use xxhash_rust::xxh3::xxh3_64;

use self::bloom_filter::BloomFilter;
use self::file::{RunFile, is_environmental, read_at};
use self::footer::{Extent, Footer};
use self::index::Index;
use self::page::{Form, Page, Spot, Summary};
use self::rtree::Leaf;
use crate::{DamagedRange, Error, Result};

pub static ALL_PARTS: LazyLock<Parts> = LazyLock::new(Parts::all);
pub const MISMATCH: &str = "its checksum does not match";

/// A shorter run is searched faster without a tree.
const TREE_PAGES: usize = 32;

pub struct PageInfo {
    /// No key of the page is before this one, and every key of the pages before is.
    pub floor: Key<'static>,
    pub offset: u64,
    pub bytes: u32,
    /// The ordinal of its first feature.
    pub first: u32,
    /// Zero in memory.
    pub checksum: u64,
    pub summary: Summary,
    pub spot: Option<Box<Spot>>,
    pub form: Form,
}

impl PageInfo {
    #[inline]
    pub fn ordinals(&self) -> Range<u32> {
        self.first..self.first + self.summary.digest.features as u32
    }
}

pub enum Source {
    Memory(Bytes),
    File(RunFile),
    /// A file whose footer could not be read. The run has no pages.
    Lost {
        number: u64,
        damage: DamagedRange,
    },
}

pub struct Run {
    source: Source,
    pub pages: Vec<PageInfo>,
    /// The [`rank`] of each page's floor. Searching these touches far less memory than searching `pages`.
    ranks: Vec<u64>,
    /// The same for each page's first ordinal.
    firsts: Vec<u32>,
    /// Of its file. A run in memory has today's.
    pub version: u32,
    pub filter: BloomFilter,
    /// Where the [list](part_list) of each part is, in their order.
    pub part_lists: Vec<(Part, Extent)>,
    /// In the order of their fields.
    pub indexes: Vec<Index>,
    pub tree: Option<RTree<Leaf>>,
    pub digest: Digest,
    /// For a file: its number in the caches.
    cached_as: Option<u64>,
    /// The pages in which a read has met damage.
    damaged: Mutex<BTreeSet<usize>>,
}

impl Run {
    pub fn new(source: Source, Footer { version, pages, filter, part_lists, indexes }: Footer) -> Self {
        let boxes = pages.iter().map(|page| page.summary.bounds);
        let tree = (pages.len() >= TREE_PAGES).then(|| rtree::build(boxes));
        let mut digest = Digest::default();
        pages.iter().for_each(|page| digest += page.summary.digest);
        let ranks = pages.iter().map(|page| rank(&page.floor)).collect();
        let cached_as = matches!(source, Source::File(_)).then(cache::next_number);
        let firsts = pages.iter().map(|page| page.first).collect();
        Self {
            source,
            pages,
            ranks,
            firsts,
            version,
            filter,
            part_lists,
            indexes,
            tree,
            digest,
            cached_as,
            damaged: Mutex::default(),
        }
    }

    /// Reads a file's footer. Damage makes a lost run; only a failure that is not the file's fault is an error.
    pub fn open(file: RunFile) -> Result<Self> {
        let number = file.name.number;
        match file.with(|open| Footer::read(open, number)) {
            Ok(footer) => Ok(Self::new(Source::File(file), footer)),
            Err(error) if is_environmental(&error) => Err(Error::at(&file.path)(error)),
            Err(error) => {
                let damage = DamagedRange::of_file(&file.path, error);
                Ok(Self::new(Source::Lost { number, damage }, Footer::default()))
            }
        }
    }

    /// The number of its file, if it is not in memory.
    pub fn number(&self) -> Option<u64> {
        match &self.source {
            Source::Memory(_) => None,
            Source::File(file) => Some(file.name.number),
            Source::Lost { number, .. } => Some(*number),
        }
    }

    #[inline]
    pub fn lost(&self) -> Option<&DamagedRange> {
        match &self.source {
            Source::Lost { damage, .. } => Some(damage),
            _ => None,
        }
    }

    pub fn is_damaged(&self, pages: Range<usize>) -> bool {
        self.lost().is_some() || self.damaged.lock().range(pages).next().is_some()
    }

    /// Records damage in a page, and names it.
    pub fn condemn(&self, page: usize, cause: impl ToString) -> Error {
        let file = match &self.source {
            Source::File(file) => &file.path,
            _ => Path::new("a run in memory"),
        };
        self.damaged.lock().insert(page);
        DamagedRange { page: Some(page as u32), ..DamagedRange::of_file(file, cause) }.into()
    }

    /// What a failure to fetch a page means.
    pub fn unreadable(&self, page: usize, error: io::Error) -> Error {
        match &self.source {
            Source::File(file) if is_environmental(&error) => Error::at(&file.path)(error),
            _ => self.condemn(page, error),
        }
    }

    /// The page that holds `key` if any does.
    #[inline]
    pub fn page_of(&self, key: &Key<'_>) -> Option<usize> {
        let rank = rank(key);
        let mut end = self.ranks.partition_point(|floor| *floor <= rank);
        if self.ranks[..end].last() == Some(&rank) {
            end = self.pages[..end].partition_point(|page| page.floor <= *key);
        }
        end.checked_sub(1)
    }

    /// The page that holds an ordinal.
    #[inline]
    pub fn page_at(&self, ordinal: u32) -> usize {
        self.firsts.partition_point(|first| *first <= ordinal).saturating_sub(1)
    }

    pub fn index(&self, field: u32) -> Option<&Index> {
        self.indexes.iter().find(|index| index.field == field && !index.is_dropped.load(Ordering::Relaxed))
    }

    /// Puts its indexes of any other fields out of use.
    pub fn use_indexes(&self, fields: &[u32]) {
        self.indexes.iter().for_each(|index| index.is_dropped.store(!fields.contains(&index.field), Ordering::Relaxed));
    }

    /// Appends, in any order, those of `pages` whose boxes may meet `window`.
    pub fn search(&self, pages: Range<usize>, window: Bounds, found: &mut Vec<u32>) {
        match &self.tree {
            Some(tree) if pages.len() >= TREE_PAGES => {
                let leaves = tree.locate_in_envelope_intersecting(rtree::envelope(window));
                found.extend(leaves.map(|leaf| leaf.data).filter(|page| pages.contains(&(*page as usize))));
            }
            _ => found.extend(pages.filter(|page| self.pages[*page].summary.bounds.meets(window)).map(|at| at as u32)),
        }
    }

    pub fn page(&self, page: usize) -> Result<Page> {
        self.parse(page, self.checked(page)?)
    }

    /// A page in which a key is to be looked up.
    pub fn page_by_key(&self, page: usize) -> Result<Page> {
        self.parse(page, cache::get(&cache::BY_KEY, self.cache_key(self.pages[page].offset), || self.checked(page))?)
    }

    /// A page that an index has led to.
    pub fn page_by_index(&self, page: usize) -> Result<Page> {
        self.parse(page, cache::get(&cache::BY_INDEX, self.cache_key(self.pages[page].offset), || self.checked(page))?)
    }

    #[inline]
    pub fn cache_key(&self, offset: u64) -> Option<cache::Key> {
        self.cached_as.map(|number| (number, offset))
    }

    fn checked(&self, page: usize) -> Result<Bytes> {
        let PageInfo { offset, bytes, .. } = self.pages[page];
        self.check(page, self.fetch(offset, bytes as usize).map_err(|error| self.unreadable(page, error))?)
    }

    /// Bytes that have yet to be checked.
    pub fn fetch(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        if let Source::Memory(bytes) = &self.source {
            let held = bytes.get(offset as usize..).and_then(|rest| rest.get(..length));
            return held.map(|held| bytes.slice_ref(held)).ok_or_else(|| io::Error::other(Malformed));
        }
        let mut bytes = Vec::with_capacity(length);
        self.fetch_into(offset, length, &mut bytes).map(|()| bytes.into())
    }

    /// Appends such bytes.
    pub fn fetch_into(&self, offset: u64, length: usize, out: &mut Vec<u8>) -> io::Result<()> {
        match &self.source {
            Source::Memory(_) => self.fetch(offset, length).map(|bytes| out.extend(bytes)),
            Source::File(file) => file.with(|file| read_at(file, offset, length, out)),
            Source::Lost { damage, .. } => Err(io::Error::other(damage.clone())),
        }
    }

    /// Reads and checks a list or a block of an index. Damage there is recorded as damage to `page`.
    pub fn extent(&self, extent: &Extent, page: usize) -> Result<Bytes> {
        let bytes = self.fetch(extent.offset, extent.bytes as usize).map_err(|error| self.unreadable(page, error))?;
        if self.is_intact(&bytes, |checksum| checksum == extent.checksum) {
            return Ok(bytes);
        }
        Err(self.condemn(page, "the checksum of an index or a list that leads to it does not match"))
    }

    #[inline]
    pub fn is_intact(&self, bytes: &[u8], matches: impl FnOnce(u64) -> bool) -> bool {
        self.number().is_none() || matches(xxh3_64(bytes))
    }

    pub fn check(&self, page: usize, bytes: Bytes) -> Result<Bytes> {
        let is_intact = self.is_intact(&bytes, |checksum| checksum == self.pages[page].checksum);
        if is_intact { Ok(bytes) } else { Err(self.condemn(page, MISMATCH)) }
    }

    /// For a page's bytes that have been checked.
    pub fn parse(&self, page: usize, bytes: Bytes) -> Result<Page> {
        let info = &self.pages[page];
        let parsed = Page::parse(info.form, bytes).ok().filter(|parsed| parsed.len() == info.ordinals().len());
        parsed.ok_or_else(|| self.condemn(page, Malformed))
    }
}

/// A key's leading bits: a later key never has a lower rank.
#[inline]
fn rank(key: &Key<'_>) -> u64 {
    u16::try_from(key.tile).map_or(u64::MAX, |tile| u64::from(tile) << 48 | key.curve >> 16)
}
