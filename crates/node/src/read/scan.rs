//! Streaming a query's features. A chunk is made only when the caller has room for it.
//!
//! A filter that proves slow to satisfy is then tried on several partitions at once, a little ahead of the caller.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::{Stream, stream};
use meander_catalog::{ClusterError, Collection};
use meander_feature::{Key, KeyRange};
use meander_query::{Matcher, Selection, Spatial};
use meander_runtime::Instant;
use meander_store::{Filled, Output, Scan, if_cached};
use meander_wire::internal::{ScanRequest, ScanResponse};

use super::parallel::{self, WorkQueue};
use super::request::{AdmittedRead, has_filter, is_short};
use super::usage::UsageRecorder;
use crate::state::Node;

const CHUNK_BYTES: usize = 256 << 10;
/// A chunk ends after reading this much, so that a scan that finds nothing can still be cancelled.
const CHUNK_WORK: usize = 4 << 20;
/// What starting on a partition counts for, in bytes read.
const RANGE_WORK: usize = 4 << 10;
/// How many chunks of a plain window are made on the network's thread, where a small query is quickest.
/// That ends at the first page that would have to come from the disk.
const INLINE_CHUNKS: usize = 16;
/// A filter that an index serves gets one such chunk, which ends after this long in case the index was not used.
const INLINE_TIME: Duration = Duration::from_millis(2);
/// Those chunks are small enough to stay in the processor's cache on their way to the socket.
const INLINE_BYTES: usize = 64 << 10;
/// No further partition is read ahead once this much has been found.
const AHEAD_BYTES: usize = 2 << 20;

struct Scanner {
    reading: Arc<AdmittedRead>,
    matcher: Arc<Matcher>,
    output: Arc<Output>,
    /// The range being read, and the first key of it that may not have been sent.
    position: usize,
    next: Option<Key<'static>>,
    /// The scans that have begun: of that range, and of those that follow it.
    begun: VecDeque<RangeScan>,
    wanted: u64,
    inline: usize,
    /// Whether it may read ahead, and whether the last chunk took enough work for that to pay.
    may_read_ahead: bool,
    is_slow: bool,
    meter: UsageRecorder,
}

struct RangeScan {
    scan: Scan,
    /// What was read ahead.
    pieces: VecDeque<(Vec<u8>, Filled)>,
}

impl Drop for Scanner {
    fn drop(&mut self) {
        self.meter.close(&self.reading);
    }
}

pub async fn scan(
    node: Arc<Node>,
    ScanRequest { scope, selection, projection, limit, nodes, blocks }: ScanRequest,
) -> Result<impl Stream<Item = Result<ScanResponse, ClusterError>>, ClusterError> {
    let reading = AdmittedRead::admit(node, scope, &selection).await?;
    let projector = reading.projector(&projection)?;
    let matcher = reading.prepare(&selection).await?;
    let scanner = Scanner {
        inline: inline_chunks(&selection, &matcher, &reading.collection),
        matcher: matcher.into(),
        output: Output::new(projector, blocks).into(),
        position: 0,
        next: reading.ranges.first().map(|range| range.start.clone()),
        begun: VecDeque::new(),
        wanted: limit.unwrap_or(u64::MAX),
        may_read_ahead: has_filter(&selection) && limit.is_none(),
        is_slow: false,
        meter: UsageRecorder::new(&selection, nodes),
        reading: reading.into(),
    };
    Ok(stream::try_unfold(Some(scanner), |scanner| async move {
        let Some(mut scanner) = scanner else { return Ok(None) };
        if scanner.inline > 0 {
            scanner.inline -= 1;
            return scanner.step(true).map(Some);
        }
        let thread = scanner.reading.node.scan_threads.clone().acquire_owned().await.map_err(ClusterError::internal)?;
        if scanner.may_read_ahead && scanner.is_slow && scanner.begun.iter().all(|begun| begun.pieces.is_empty()) {
            scanner.read_ahead().await?;
        }
        let step = move || scanner.step(false).inspect(|_| drop(thread));
        meander_runtime::blocking(step).await.map_err(ClusterError::internal)?.map(Some)
    }))
}

/// How many chunks to make on the network's thread. That is only for tests that take little time for each feature.
fn inline_chunks(selection: &Selection, matcher: &Matcher, collection: &Collection) -> usize {
    let is_quick = || is_short(selection) && !matcher.has_spatial_filter() && selection.refinement.is_none();
    match matcher.lookup() {
        _ if !selection.spatial.as_ref().is_none_or(Spatial::is_like_window) => 0,
        None => INLINE_CHUNKS,
        Some(lookup) => usize::from(is_quick() && lookup.is_served_by(&collection.indexed_positions())),
    }
}

impl Scanner {
    fn begin(&self, position: usize) -> RangeScan {
        self.begin_in(&self.reading.ranges[position])
    }

    fn begin_in(&self, range: &KeyRange) -> RangeScan {
        let scan = self.reading.view.scan(range, self.matcher.clone(), self.output.clone());
        RangeScan { scan, pieces: VecDeque::new() }
    }

    /// The next chunk, and the scanner if there may be another.
    fn step(mut self, is_inline: bool) -> Result<(ScanResponse, Option<Self>), ClusterError> {
        let bytes = if is_inline { INLINE_BYTES } else { CHUNK_BYTES };
        let (mut records, mut all, started) = (Vec::with_capacity(bytes), Filled::default(), Instant::now());
        let (reading, mut work) = (self.reading.clone(), 0);
        while let Some(range) = reading.ranges.get(self.position)
            && all.features < self.wanted
            && all.size < bytes / 2
            && work < CHUNK_WORK
            && (!is_inline || work == 0 || started.elapsed() < INLINE_TIME)
        {
            let mut current = self.begun.pop_front().unwrap_or_else(|| self.begin(self.position));
            let filled = match current.pieces.pop_front() {
                Some((piece, filled)) => {
                    records.extend(piece);
                    filled
                }
                None => {
                    let before = records.len();
                    let mut fill = || current.scan.fill(&mut records, bytes - all.size, self.wanted - all.features);
                    let Some(filled) = (if is_inline { if_cached(fill) } else { Some(fill()) }) else {
                        records.truncate(before);
                        let start = self.next.clone().unwrap_or_else(|| range.start.clone());
                        self.begun.push_front(self.begin_in(&KeyRange { start, end: range.end.clone() }));
                        self.inline = 0;
                        break;
                    };
                    filled
                        .inspect(|own| work += RANGE_WORK + own.effort.bytes)
                        .map_err(|error| reading.store_error(range, error))?
                }
            };
            self.meter.add(self.position, filled.volume);
            all.add(filled.features as usize, filled.volume, filled.size);
            all.has_blocks |= filled.has_blocks;
            all.effort.examined += filled.effort.examined;
            all.effort.indexes.extend(filled.effort.indexes);
            if filled.done {
                self.position += 1;
                self.next = reading.ranges.get(self.position).map(|range| range.start.clone());
            } else {
                self.next = filled.last.map(|last| last.successor()).or(self.next.take());
                self.begun.push_front(current);
            }
        }
        self.is_slow |= work >= CHUNK_WORK;
        self.wanted -= all.features;
        self.meter.spent += started.elapsed();
        let scanned = ScanResponse {
            served: reading.served,
            features: all.features,
            next: self.next.clone(),
            volume: all.has_blocks.then_some(all.volume),
            examined: all.effort.examined,
            indexes: all.effort.indexes.into_iter().collect(),
            records: records.into(),
        };
        Ok((scanned, (self.next.is_some() && self.wanted > 0).then_some(self)))
    }

    /// Reads up to a chunk of each of the next ranges, on all spare cores.
    async fn read_ahead(&mut self) -> Result<(), ClusterError> {
        let (reading, started, found) = (self.reading.clone(), Instant::now(), AtomicUsize::new(0));
        while self.position + self.begun.len() < reading.ranges.len() {
            self.begun.push_back(self.begin(self.position + self.begun.len()));
        }
        let work = move |queue: &WorkQueue<(usize, RangeScan)>| {
            let mut taken = Vec::new();
            while let Some((position, mut range)) = queue.next() {
                let (mut size, mut done) = (0, found.load(Ordering::Relaxed) >= AHEAD_BYTES);
                while !done && size < CHUNK_BYTES / 2 && !queue.is_cancelled() {
                    let mut piece = Vec::new();
                    let filled = range.scan.fill(&mut piece, CHUNK_BYTES - size, u64::MAX);
                    let filled = filled.map_err(|error| reading.store_error(&reading.ranges[position], error))?;
                    (size, done) = (size + filled.size, filled.done);
                    range.pieces.push_back((piece, filled));
                }
                found.fetch_add(size, Ordering::Relaxed);
                taken.push((position, range));
            }
            Ok(taken)
        };
        let ranges = (self.position..).zip(self.begun.drain(..)).collect();
        let mut ranges: Vec<_> =
            parallel::run(&self.reading.node, ranges, usize::MAX, work).await?.into_iter().flatten().collect();
        ranges.sort_by_key(|(position, _)| *position);
        self.begun = ranges.into_iter().map(|(_, range)| range).collect();
        self.meter.spent += started.elapsed();
        Ok(())
    }
}
