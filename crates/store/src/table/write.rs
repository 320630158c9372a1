//! Applies a batch of changes: older copies die, and each replica's new features become one run in memory.

use std::cmp::Reverse;
use std::sync::Arc;

use meander_feature::{Action, Bounds, Change, Changes, Digest, KeyRange, Malformed, Position, Record};
use meander_geometry::wkb;

use super::mark::Mark;
use super::replica::{Finder, Replica};
use super::slice::Slice;
use crate::read::merge;
use crate::run::writer::RunWriter;
use crate::{Error, Result, View};

/// A larger run in memory waits for the compaction, so that no write stalls on a long merge.
const MERGE_VOLUME: u64 = 1 << 20;
/// Runs this small are always merged.
const TINY_VOLUME: u64 = 256;
/// Small runs are left until there are this many: passing over one costs a reader less than merging it costs a writer.
const SMALL_RUNS: usize = 6;
/// A feature that grows by more than this counts as an addition. Less is what bookkeeping for a removal may take.
const GROWTH_BYTES: u64 = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Any failure refuses the whole write.
    Live,
    /// The write was accepted before, so a replica that can no longer take it becomes a fault.
    Replay,
}

/// The table after the changes, and whether they add features. [`Writer::write_with_undo`](crate::Writer) says what is
/// appended to `undo`.
pub fn write(
    view: &View,
    changes: &[u8],
    at: Position,
    mode: Mode,
    mut undo: Option<&mut Vec<u8>>,
) -> Result<(View, bool)> {
    let changes = Changes(changes).collect::<Result<Vec<_>, _>>()?;
    let mut sorted: Vec<_> = changes.iter().collect();
    sorted.sort_by(|Change { entry: a, .. }, Change { entry: b, .. }| {
        (a.tile, a.curve).cmp(&(b.tile, b.curve)).then_with(|| a.record.id().cmp(&b.record.id()))
    });
    let (mut replicas, mut rest, mut adds) = (view.replicas.to_vec(), &sorted[..], false);
    while let Some(key) = rest.first().map(|change| change.entry.key()) {
        let Some(position) = view.position(&key) else {
            if mode == Mode::Live {
                return Err(Error::not_held(KeyRange::only(key)));
            }
            rest = &rest[1..];
            continue;
        };
        let replica = &view.replicas[position];
        let own;
        (own, rest) = rest.split_at(rest.partition_point(|change| replica.range.ends_after(&change.entry.key())));
        let written = match write_replica(replica, own, at, &mut adds, undo.as_deref_mut()) {
            Err(Error::Damaged(damage)) if mode == Mode::Replay => replica.faulted(&damage),
            written => written?,
        };
        replicas[position] = Arc::new(Replica { position: replica.position.max(at), ..written });
    }
    Ok((View { replicas: replicas.into() }, adds))
}

fn write_replica(
    old: &Replica,
    changes: &[&Change<'_>],
    at: Position,
    adds: &mut bool,
    mut undo: Option<&mut Vec<u8>>,
) -> Result<Replica> {
    let (mut new, mut finder) = (old.clone(), Finder::new(old));
    let puts = changes.iter().filter(|change| change.action == Action::Put);
    let mut writer = RunWriter::in_memory(puts.map(|change| change.bytes.len() + 16).sum());
    for same_key in changes.chunk_by(|a, b| a.entry.curve == b.entry.curve && a.entry.key() == b.entry.key()) {
        let key = same_key[0].entry.key();
        let decisive = same_key.iter().rfind(|change| matches!(change.action, Action::Put | Action::Remove));
        let wants_mark = same_key.last().is_some_and(|change| change.action == Action::Mark);
        let (old_mark, mut replaced, mut mark) = (old.mark(&key), None, None);
        let was_marked = old_mark.is_some();
        match decisive {
            Some(Change { action, entry, .. }) => {
                let mut gone = Digest::default();
                if let Some(found) = finder.find(&key)? {
                    gone = Digest::of(key.curve, replaced.insert(found.page.record(found.at)?));
                    new.slices[found.slice].kill(found.ordinal, gone);
                    new.digest -= gone;
                }
                if *action == Action::Put {
                    writer.push(entry)?;
                    *adds |= gone.features == 0 || entry.record.bytes().len() as u64 > gone.volume + GROWTH_BYTES;
                    mark = wants_mark.then_some(Mark { since: at, bounds: entry.bounds, is_provisional: Some(true) });
                }
            }
            None if wants_mark && was_marked => continue,
            None if wants_mark => {
                let bounds = finder.find(&key)?.map(|found| found.page.bounds(found.at)).transpose()?;
                mark = bounds.map(|bounds| Mark { since: at, bounds, is_provisional: Some(false) });
            }
            None => {}
        }
        if let Some(undo) = undo.as_deref_mut().filter(|_| !wants_mark) {
            let may_be_new = old_mark.is_some_and(|mark| mark.is_provisional != Some(false));
            match replaced {
                Some(record) => Change::put(undo, key.tile, key.curve, bounds_of(&record)?, &record),
                None if decisive.map_or(may_be_new, |change| change.action == Action::Put) => {
                    Change::at(undo, Action::Remove, &key)
                }
                None => {}
            }
        }
        match (mark, was_marked) {
            (Some(mark), _) => {
                new.digest += if was_marked { Digest::default() } else { Digest::of_mark(&key) };
                Arc::make_mut(&mut new.marks).insert(key.into_owned(), mark);
            }
            (None, true) => {
                new.digest -= Digest::of_mark(&key);
                Arc::make_mut(&mut new.marks).remove(&key.into_owned());
            }
            (None, false) => {}
        }
    }
    new.slices.retain(|slice| slice.digest.features > 0);
    if let (Some(slice), _) = writer.finish()? {
        new.digest += slice.digest;
        new.slices.push(slice);
        merge_small(&mut new.slices)?;
    }
    Ok(new)
}

fn bounds_of(record: &[u8]) -> Result<Bounds, Malformed> {
    Ok(Bounds::around(&wkb::bounds(Record::read(record)?.geometry()).map_err(|_| Malformed)?))
}

fn merge_small(slices: &mut Vec<Slice>) -> Result<()> {
    let is_small = |slice: &Slice| slice.in_memory() && slice.digest.volume < MERGE_VOLUME;
    if slices.iter().filter(|slice| is_small(slice)).count() < SMALL_RUNS {
        return Ok(());
    }
    slices.sort_by_key(|slice| (is_small(slice), Reverse(slice.digest.volume)));
    let small = &slices[slices.partition_point(|slice| !is_small(slice))..];
    let inputs =
        slices.split_off(slices.len() - merge::tier(small.iter().map(|slice| slice.digest.volume), 1, TINY_VOLUME));
    if !inputs.is_empty() {
        let bytes: u64 = inputs.iter().map(|slice| slice.digest.volume + 26 * slice.digest.features).sum();
        let mut writer = RunWriter::in_memory(bytes as usize + 16);
        merge::copy(&inputs, &mut writer, || Ok(()))?;
        slices.extend(writer.finish()?.0);
    }
    Ok(())
}
