//! Finding where to split a partition. The split itself is a change to the map, which each replica then follows.

use std::collections::VecDeque;
use std::sync::Arc;

use meander_catalog::{ClusterError, PartitionInfo, Reason, Size};
use meander_feature::{Action, Changes, Key, Reach};
use meander_geometry::Rect;
use meander_layout::{Cut, Cutter};

use super::snapshot::Snapshot;
use crate::change_log::without_rows;
use crate::state::Node;
use crate::state::tasks::Segment;

const CHUNK_BYTES: usize = 256 << 10;

pub(super) async fn cut(node: &Arc<Node>, snapshot: &Snapshot, parts: u32) -> Result<Vec<PartitionInfo>, ClusterError> {
    let range = &snapshot.partition.range;
    let mut splitter = Splitter {
        cutter: Cutter::new(range.clone()),
        cuts: Vec::new(),
        ends: host_ends(snapshot, parts).into(),
        parts: if snapshot.task.reason == Reason::Beside { 1 } else { parts.into() },
        left: snapshot.size.volume,
    };
    for range in without_rows(&snapshot.map, snapshot.ticket.table, vec![range.clone()]) {
        let (mut entries, mut is_done) = (snapshot.view.entries(&range), false);
        while !is_done {
            let step = move |node: &Node| {
                let mut chunk = Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 8);
                let is_done = entries.fill(&mut chunk, CHUNK_BYTES).map_err(|error| node.store_error(error))?;
                splitter.push(&chunk).map(|()| (splitter, entries, is_done))
            };
            (splitter, entries, is_done) = node.yielding(step).await?;
        }
    }
    node.yielding(|_| Ok(splitter.finish())).await
}

struct Splitter {
    cutter: Cutter,
    cuts: Vec<Cut>,
    /// Keys at which to cut, whatever the volumes.
    ends: VecDeque<Key<'static>>,
    parts: u64,
    /// The volume that is in no cut yet.
    left: u64,
}

impl Splitter {
    fn push(&mut self, chunk: &[u8]) -> Result<(), ClusterError> {
        for change in Changes(chunk) {
            let change = change?;
            while let Some(end) = self.ends.pop_front_if(|end| *end <= change.entry.key()) {
                self.cuts.push(self.cutter.cut_at(&end));
            }
            let share = match self.parts.saturating_sub(self.cuts.len() as u64) {
                0 | 1 => u64::MAX,
                open => self.left / open,
            };
            if let Some(cut) = (change.action == Action::Put).then(|| self.cutter.push(&change.entry, share)).flatten()
            {
                self.left -= cut.volume;
                self.cuts.push(cut);
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Vec<PartitionInfo> {
        self.cuts.extend(self.ends.iter().map(|end| self.cutter.cut_at(end)));
        let piece =
            |Cut { range, reach, features, volume }| PartitionInfo { range, reach, size: Size { features, volume } };
        self.cuts.into_iter().chain([self.cutter.finish()]).map(piece).collect()
    }
}

/// Where to cut a partition for it to end as those of the collection that it lies beside do.
fn host_ends(snapshot: &Snapshot, parts: u32) -> Vec<Key<'static>> {
    let host = snapshot.map.host(snapshot.ticket.table).filter(|_| snapshot.task.reason == Reason::Beside);
    let met = host.map_or(&[][..], |(_, host)| host.meeting(&snapshot.partition.range));
    let chosen = met.iter().step_by(met.len().div_ceil(parts.max(2) as usize).max(1)).skip(1);
    chosen.map(|partition| partition.range.start.clone()).collect()
}

/// The pieces, with reaches that also hold what was written after they were cut.
pub(super) fn widened(pieces: &[PartitionInfo], segments: &[Segment]) -> Result<Vec<PartitionInfo>, ClusterError> {
    let mut outside: Vec<Vec<Rect>> = vec![Vec::new(); pieces.len()];
    for change in segments.iter().flat_map(|segment| Changes(&segment.changes)) {
        let entry = change?.entry;
        let at = pieces.partition_point(|piece| !piece.range.ends_after(&entry.key()));
        if pieces.get(at).is_some_and(|piece| !piece.reach.contains(&entry.bounds.rect())) {
            outside[at].push(entry.bounds.rect());
        }
    }
    let widen = |(piece, rects): (&PartitionInfo, Vec<Rect>)| {
        // Many boxes are slow to merge well, and writes are waiting.
        let coarse = rects.chunks(rects.len().div_ceil(32).max(1)).map(|rects| Rect::around(rects.iter().copied()));
        PartitionInfo { reach: piece.reach.union(&Reach::from_iter(coarse)), ..piece.clone() }
    };
    Ok(pieces.iter().zip(outside).map(widen).collect())
}
