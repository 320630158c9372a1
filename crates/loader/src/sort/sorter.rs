//! Sorts any number of puts by key, in a fixed amount of memory.
//!
//! Puts gather in a buffer, which is sorted and written to a spill file as a run whenever it is full. On a spill file each put
//! follows its length. A large put goes to a spill file of its own and is sorted as a stand-in, a mark that says where it
//! is, so that a merge can hold the next put of every run at once.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_feature::{Action, Change, Record};

use super::frame::{FRAME, INLINE_BYTES, first_framed, id_of};
use super::merge::{Merge, Run, Sorted};
use super::spill_file::SpillFile;

const WRITE_BYTES: usize = 256 << 10;

/// What bounds a sorter's memory.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub run_bytes: usize,
    /// When there are this many runs of one length, they are merged into one.
    pub runs: usize,
}

impl Budget {
    pub const USUAL: Self = Self { run_bytes: 16 << 20, runs: 256 };
}

pub(crate) struct Sorter {
    folder: PathBuf,
    budget: Budget,
    buffer: Vec<u8>,
    /// For each put in the buffer: its tile, its curve and its offset, from the highest bits down.
    slots: Vec<u128>,
    /// The runs of each level were merged from those of the level before.
    levels: Vec<Level>,
    large: SpillFile,
    volumes: Vec<u64>,
}

struct Level {
    spill: SpillFile,
    runs: Vec<Range<u64>>,
}

impl Level {
    fn new(folder: &Path) -> Self {
        Self { spill: SpillFile::new(folder), runs: Vec::new() }
    }

    fn into_runs(self, large: &Arc<SpillFile>) -> impl Iterator<Item = Run> {
        let spill = Arc::new(self.spill);
        self.runs.into_iter().map(move |span| Run { spill: spill.clone(), span, large: large.clone() })
    }
}

/// Appends one run to a level.
struct RunWriter<'a> {
    level: &'a mut Level,
    start: u64,
    pending: Vec<u8>,
}

impl<'a> RunWriter<'a> {
    fn new(levels: &'a mut Vec<Level>, depth: usize, folder: &Path) -> Self {
        levels.resize_with(levels.len().max(depth + 1), || Level::new(folder));
        let level = &mut levels[depth];
        Self { start: level.spill.length(), level, pending: Vec::with_capacity(WRITE_BYTES + INLINE_BYTES + FRAME) }
    }

    #[inline]
    fn push(&mut self, framed: &[u8]) -> Result<(), ClusterError> {
        self.pending.extend_from_slice(framed);
        if self.pending.len() >= WRITE_BYTES {
            self.level.spill.append(&self.pending)?;
            self.pending.clear();
        }
        Ok(())
    }

    fn finish(self) -> Result<(), ClusterError> {
        self.level.spill.append(&self.pending)?;
        self.level.runs.push(self.start..self.level.spill.length());
        Ok(())
    }
}

impl Sorter {
    pub fn new(folder: &Path, budget: Budget) -> Self {
        let (buffer, slots, levels) = (Vec::new(), Vec::new(), Vec::new());
        Self {
            folder: folder.into(),
            budget,
            buffer,
            slots,
            levels,
            large: SpillFile::new(folder),
            volumes: Vec::new(),
        }
    }

    /// Takes the put that `write` appends, whose key has this tile and curve.
    #[inline]
    pub fn push(&mut self, tile: u32, curve: u64, write: impl FnOnce(&mut Vec<u8>)) -> Result<(), ClusterError> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; FRAME]);
        write(&mut self.buffer);
        self.volumes.resize(self.volumes.len().max(tile as usize + 1), 0);
        self.volumes[tile as usize] += Change::volume(&self.buffer[start + FRAME..]) as u64;
        if self.buffer.len() - start - FRAME > INLINE_BYTES {
            self.set_aside(start + FRAME)?;
        }
        let length = (self.buffer.len() - start - FRAME) as u32;
        self.buffer[start..start + FRAME].copy_from_slice(&length.to_le_bytes());
        self.slots.push(u128::from(tile) << 96 | u128::from(curve) << 32 | start as u128);
        if self.buffer.len() >= self.budget.run_bytes { self.flush() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<Sorted, ClusterError> {
        self.flush()?;
        let large = Arc::new(self.large);
        let runs = self.levels.into_iter().flat_map(|level| level.into_runs(&large)).collect();
        Ok(Sorted { runs, volumes: self.volumes })
    }

    /// Replaces the buffer's last put, which begins at `start`, with a stand-in.
    #[cold]
    fn set_aside(&mut self, start: usize) -> Result<(), ClusterError> {
        let Change { entry, bytes, .. } = Change::read(&self.buffer[start..])?;
        let whereabouts = [self.large.length(), bytes.len() as u64].map(u64::to_le_bytes);
        self.large.append(bytes)?;
        let mut stand_in = Vec::new();
        Change::head(&mut stand_in, Action::Mark, entry.tile, entry.curve, entry.bounds);
        Record::encode(&mut stand_in, &entry.record.id(), whereabouts.as_flattened(), &[]);
        self.buffer.truncate(start);
        self.buffer.extend(stand_in);
        self.buffer.shrink_to(2 * self.budget.run_bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), ClusterError> {
        if self.slots.is_empty() {
            return Ok(());
        }
        let framed = |slot: &u128| first_framed(&self.buffer[*slot as u32 as usize..]).unwrap_or_default();
        self.slots.sort_unstable();
        for spot in self.slots.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|spot| spot.len() > 1) {
            spot.sort_by_cached_key(|slot| id_of(framed(slot)));
        }
        let mut run = RunWriter::new(&mut self.levels, 0, &self.folder);
        // Finding a few puts before copying any lets their cache misses overlap.
        let mut found = Vec::new();
        for slots in self.slots.chunks(32) {
            found.extend(slots.iter().map(framed));
            found.drain(..).try_for_each(|put| run.push(put))?;
        }
        run.finish()?;
        self.buffer.clear();
        self.slots.clear();
        self.compact()
    }

    fn compact(&mut self) -> Result<(), ClusterError> {
        while let Some(depth) = self.levels.iter().position(|level| level.runs.len() >= self.budget.runs) {
            let full = std::mem::replace(&mut self.levels[depth], Level::new(&self.folder));
            // Stand-ins pass through as they are, so no large put is read.
            let runs: Vec<Run> = full.into_runs(&Arc::new(SpillFile::new(&self.folder))).collect();
            let mut run = RunWriter::new(&mut self.levels, depth + 1, &self.folder);
            let mut merge = Merge::new(&runs)?;
            while let Some((framed, _)) = merge.first() {
                run.push(framed)?;
                merge.advance()?;
            }
            run.finish()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use meander_feature::{Bounds, Key};

    use meander_feature::Id;

    use super::*;
    use crate::LoadError;
    use crate::sort::merge::Puts;

    fn sorted(puts: &[(Key<'static>, usize)]) -> Result<Vec<(Key<'static>, usize)>, LoadError> {
        let mut sorter = Sorter::new(&std::env::temp_dir(), Budget { run_bytes: 2000, runs: 3 });
        for (key, size) in puts {
            sorter.push(key.tile, key.curve, |out| {
                Change::head(out, Action::Put, key.tile, key.curve, Bounds::EMPTY);
                Record::encode(out, &key.id, &vec![7; *size], &[]);
            })?;
        }
        let mut found = Vec::new();
        let (sorted, mut volume) = (sorter.finish()?, 0);
        sorted.read(|Change { entry, .. }| {
            found.push((entry.key().into_owned(), entry.record.geometry().len()));
            volume += entry.record.bytes().len() as u64;
            Ok(())
        })?;
        assert_eq!(sorted.volume(), volume);
        Ok(found)
    }

    fn scattered(count: i64) -> Vec<(Key<'static>, usize)> {
        let put = |number: i64| {
            let noise = Id::from(number).spread();
            let id = if noise.is_multiple_of(2) { Id::from(number) } else { Id::from(format!("n{number}")) };
            let size = if number % 50 == 0 { 3 * INLINE_BYTES } else { (noise >> 32) as usize % 3000 };
            (Key { tile: (noise >> 8) as u32 % 3, curve: (noise >> 16) % 100, id }, size)
        };
        (0..count).map(put).collect()
    }

    #[test]
    fn puts_of_any_size_come_back_in_key_order_through_files_and_levels() {
        for count in [0, 1, 4000] {
            let mut puts = scattered(count);
            let found = sorted(&puts).unwrap();
            puts.sort();
            assert_eq!(found, puts);
        }
    }

    #[test]
    fn a_key_that_comes_twice_is_named() {
        let mut puts = scattered(300);
        puts.push(puts[17].clone());
        assert!(matches!(sorted(&puts), Err(LoadError::Repeated(id)) if id == puts[17].0.id));
    }
}
