//! Writes a run: to memory as rows, or to a new file as columns with their lists and indexes.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use meander_columns::BlockWriter;
use meander_feature::{Entry, Key, limits};
use meander_runtime::disk;
use xxhash_rust::xxh3::xxh3_64;

use super::bloom_filter::{self, BloomFilter, KeyHash};
use super::file::RunFile;
use super::footer::{Footer, HEADER};
use super::index_writer::IndexWriter;
use super::page::{Form, Page, Picked, Spot, Summary};
use super::part_list::PartListWriter;
use super::row_page::RowPageWriter;
use super::{PageInfo, Run, Source};
use crate::disk::files::{Files, Kind, PendingFile};
use crate::table::slice::Slice;
use crate::{Error, Result};

const WRITE_BYTES: usize = 256 << 10;
/// The most memory that a file's unsorted index entries take.
const PENDING_INDEX_BYTES: usize = 32 << 20;

pub struct RunWriter {
    /// Absent if the run stays in memory.
    target: Option<Box<Target>>,
    /// The bytes that follow the `written` ones.
    buffer: Vec<u8>,
    written: u64,
    rows: RowPageWriter,
    /// The floor of the open page of rows, and where in the buffer it starts.
    open_rows: Option<(Key<'static>, usize)>,
    pages: Vec<PageInfo>,
    /// The tile and curve of the last feature.
    place: Option<(u32, u64)>,
    features: u32,
    /// `None` once the run is too large for a filter.
    probes: Option<Vec<KeyHash>>,
}

/// What only a file has.
struct Target {
    files: Arc<Files>,
    file: Option<(PendingFile, File)>,
    block: BlockWriter,
    /// The floor and the summary of the open block.
    open_block: Option<(Key<'static>, Summary)>,
    part_lists: PartListWriter,
    indexes: Vec<IndexWriter>,
}

impl RunWriter {
    /// `bytes` is about how large the run will be.
    pub fn in_memory(bytes: usize) -> Self {
        Self::new(None, Vec::with_capacity(bytes))
    }

    /// With an index of each of these fields, which are in order.
    pub fn to_file(files: &Arc<Files>, indexed: &[u32]) -> Self {
        let (file, block, open_block, part_lists) = Default::default();
        let indexes = indexed.iter().copied().map(IndexWriter::new).collect();
        let mut buffer = Vec::with_capacity(2 * WRITE_BYTES);
        buffer.extend(HEADER);
        Self::new(Some(Box::new(Target { files: files.clone(), file, block, open_block, part_lists, indexes })), buffer)
    }

    fn new(target: Option<Box<Target>>, buffer: Vec<u8>) -> Self {
        let (rows, pages, probes) = (RowPageWriter::new(), Vec::new(), Some(Vec::with_capacity(100)));
        Self { target, buffer, written: 0, rows, open_rows: None, pages, place: None, features: 0, probes }
    }

    /// Takes features in strictly ascending key order, which the caller ensures.
    #[inline]
    pub fn push(&mut self, entry: &Entry<'_>) -> Result<()> {
        if entry.record.bytes().len() > limits::FEATURE_BYTES {
            return Err(Error::Invalid("a feature is larger than the limit on one feature"));
        }
        if !self.push_to_block(entry)? {
            if !self.rows.takes(entry) {
                self.close_rows()?;
            }
            if self.rows.is_empty() {
                self.open_rows = Some((floor(self.place, entry.key()), self.buffer.len()));
            }
            self.rows.push(&mut self.buffer, entry);
        }
        self.note(entry);
        Ok(())
    }

    /// Says whether a block took the feature. At most one page is open afterwards.
    #[inline]
    fn push_to_block(&mut self, entry: &Entry<'_>) -> Result<bool> {
        if self.target.as_ref().is_some_and(|target| !target.block.has_room_for(entry)) {
            self.close_block()?;
        }
        let Some(target) = &mut self.target else { return Ok(false) };
        if !target.block.push(entry) {
            return self.close_block().map(|()| false);
        }
        let (_, summary) =
            target.open_block.get_or_insert_with(|| (floor(self.place, entry.key()), Summary::default()));
        summary.add(entry.curve, entry.bounds, entry.record.bytes());
        if self.open_rows.is_some() {
            self.close_rows()?;
        }
        Ok(true)
    }

    /// Takes features of another run's page, which follow what came before. A whole block is kept as it is, unless that
    /// would leave a small one before it. The caller compares the digests in the end, which are worked out afresh here.
    pub fn push_picked(&mut self, picked: &Picked) -> Result<()> {
        let is_whole = picked.page.form() == Form::Columns && picked.rows.len() == picked.page.len();
        let may_end = |target: &Target| target.block.rows() == 0 || target.block.is_half_full();
        if !is_whole || !picked.page.is_ample() || !self.target.as_deref().is_some_and(may_end) {
            return picked.entries().try_for_each(|entry| self.push(&entry?));
        }
        self.close_rows()?;
        self.close_block()?;
        let (floor, start, mut summary) =
            (floor(self.place, picked.page.key(0)?), self.buffer.len(), Summary::default());
        for entry in picked.entries() {
            let entry = entry?;
            summary.add(entry.curve, entry.bounds, entry.record.bytes());
            self.note(&entry);
        }
        self.buffer.extend_from_slice(picked.page.bytes());
        self.list_page(Form::Columns, floor, start, summary)
    }

    #[inline]
    fn note(&mut self, entry: &Entry<'_>) {
        self.place = Some((entry.tile, entry.curve));
        match &mut self.probes {
            Some(probes) if probes.len() < bloom_filter::MAX_KEYS => probes.push(KeyHash::of(&entry.key())),
            Some(_) => self.probes = None,
            None => {}
        }
    }

    fn close_rows(&mut self) -> Result<()> {
        let Some((floor, start)) = self.open_rows.take() else { return Ok(()) };
        let summary = self.rows.finish(&mut self.buffer);
        self.list_page(Form::Rows, floor, start, summary)
    }

    fn close_block(&mut self) -> Result<()> {
        let Some(target) = &mut self.target else { return Ok(()) };
        let Some((floor, summary)) = target.open_block.take() else { return Ok(()) };
        let start = self.buffer.len();
        target.block.finish(&mut self.buffer);
        self.list_page(Form::Columns, floor, start, summary)
    }

    /// Enters the page that takes up the buffer from `start` on.
    fn list_page(&mut self, form: Form, floor: Key<'static>, start: usize, summary: Summary) -> Result<()> {
        let (bytes, first, number) = (&self.buffer[start..], self.features, self.pages.len());
        let features = first.checked_add(summary.digest.features as u32);
        self.features = features.ok_or(Error::Invalid("a run has too many features"))?;
        let (offset, checksum) = (self.written + start as u64, if self.target.is_some() { xxh3_64(bytes) } else { 0 });
        self.pages.push(PageInfo {
            floor,
            offset,
            bytes: bytes.len() as u32,
            first,
            checksum,
            summary,
            spot: None,
            form,
        });
        let Some(target) = &mut self.target else { return Ok(()) };
        if form == Form::Columns || !target.indexes.is_empty() {
            let page = Page::parse(form, Bytes::copy_from_slice(bytes))?;
            if let Page::Columns(block) = &page {
                target.part_lists.add(number, block)?;
                if block.geometries().is_ok_and(|own| own.are_points()) {
                    let info = &mut self.pages[number];
                    (info.summary.has_only_points, info.spot) = (true, Spot::of(block, summary.bounds)?.map(Box::new));
                }
            }
            target.indexes.iter_mut().try_for_each(|index| index.add(&page, first))?;
        }
        if target.indexes.iter().map(IndexWriter::pending_bytes).sum::<usize>() > PENDING_INDEX_BYTES {
            target.indexes.iter_mut().for_each(|index| index.flush(&mut self.buffer, self.written));
        }
        if self.buffer.len() >= WRITE_BYTES {
            self.written += target.write(&mut self.buffer, self.written)?;
        }
        Ok(())
    }

    /// The whole run, unless it is empty, and its file, which is synced but whose name is not.
    pub fn finish(mut self) -> Result<(Option<Slice>, Option<PendingFile>)> {
        self.close_rows()?;
        self.close_block()?;
        let Self { target, mut buffer, written, mut pages, probes, .. } = self;
        if pages.is_empty() {
            return Ok((None, None));
        }
        pages.shrink_to_fit();
        let filter = probes.map(|probes| BloomFilter::of(&probes)).unwrap_or_default();
        let mut footer = Footer { pages, filter, ..Footer::default() };
        let Some(mut target) = target else {
            return Ok((Some(Slice::whole(Run::new(Source::Memory(buffer.into_boxed_slice().into()), footer))), None));
        };
        footer.part_lists = std::mem::take(&mut target.part_lists).finish(&mut buffer, written);
        for mut writer in target.indexes.drain(..) {
            writer.flush(&mut buffer, written);
            footer.indexes.push(writer.index);
        }
        let (draft, file) = target.file.map_or_else(|| target.files.create(Kind::Run), Ok)?;
        buffer.extend(footer.encode(draft.name.number));
        let stored = disk::write_all_at(&file, &buffer, written).and_then(|()| disk::sync_data(&file, &draft.path));
        stored.map_err(Error::at(&draft.path))?;
        let sealed = RunFile::new(&draft.files, draft.name);
        sealed.keep_open(file);
        Ok((Some(Slice::whole(Run::new(Source::File(sealed), footer))), Some(draft)))
    }
}

impl Target {
    /// Empties the buffer into the file, and says how much that was.
    fn write(&mut self, buffer: &mut Vec<u8>, offset: u64) -> Result<u64> {
        let (draft, file) = match &mut self.file {
            Some(open) => open,
            none => none.insert(self.files.create(Kind::Run)?),
        };
        disk::write_all_at(file, buffer, offset).map_err(Error::at(&draft.path))?;
        let length = buffer.len() as u64;
        buffer.clear();
        buffer.shrink_to(2 * WRITE_BYTES);
        Ok(length)
    }
}

/// The floor of a page with this first key, after a feature at `last`. An id is kept in memory only where it is needed
/// to tell two pages apart.
fn floor(last: Option<(u32, u64)>, first: Key<'_>) -> Key<'static> {
    if last == Some((first.tile, first.curve)) { first.into_owned() } else { Key::first(first.tile, first.curve) }
}
