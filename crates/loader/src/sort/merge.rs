//! Reads sorted runs as one stream, as often as needed.

use std::ops::Range;
use std::sync::Arc;

use meander_catalog::ClusterError;
use meander_feature::{Action, Change, Id, Malformed};

use super::frame::{FRAME, INLINE_BYTES, first_framed, id_of};
use super::spill_file::SpillFile;
use crate::LoadError;

/// What is read of a run at a time. Any put in a run fits.
const WINDOW_BYTES: usize = INLINE_BYTES + (4 << 10);
/// The place of a run that has ended, which is after every put's.
const ENDED: u128 = u128::MAX;

pub(crate) struct Run {
    pub spill: Arc<SpillFile>,
    pub span: Range<u64>,
    /// Where its stand-ins point.
    pub large: Arc<SpillFile>,
}

/// Puts that can be read any number of times.
pub(crate) trait Puts: Send + Sync + 'static {
    /// Hands every put to `sink` in key order, and stops at a key that comes twice.
    fn read(&self, sink: impl FnMut(&Change<'_>) -> Result<(), ClusterError>) -> Result<(), LoadError>;
}

/// All the puts of one table.
#[derive(Default)]
pub(crate) struct Sorted {
    pub runs: Vec<Run>,
    /// The volume of each tile.
    pub volumes: Vec<u64>,
}

impl Sorted {
    pub fn absorb(&mut self, other: Self) {
        self.runs.extend(other.runs);
        self.volumes.resize(self.volumes.len().max(other.volumes.len()), 0);
        self.volumes.iter_mut().zip(other.volumes).for_each(|(sum, volume)| *sum += volume);
    }

    pub fn volume(&self) -> u64 {
        self.volumes.iter().sum()
    }
}

impl Puts for Sorted {
    fn read(&self, mut sink: impl FnMut(&Change<'_>) -> Result<(), ClusterError>) -> Result<(), LoadError> {
        let mut merge = Merge::new(&self.runs)?;
        let (mut last_place, mut last_id) = (None, Id::MIN);
        while let Some((framed, run)) = merge.first() {
            let change = Change::read(&framed[FRAME..]).map_err(ClusterError::from)?;
            let (place, id) = ((change.entry.tile, change.entry.curve), change.entry.record.id());
            if last_place.replace(place) == Some(place) && last_id == id {
                return Err(LoadError::Repeated(last_id));
            }
            match (&mut last_id, id) {
                (Id::Integer(held), Id::Integer(number)) => *held = number,
                (Id::Text(held), Id::Text(text)) => (*text).clone_into(held.to_mut()),
                (held, id) => *held = id.into_owned(),
            }
            match change.action {
                Action::Put => sink(&change)?,
                _ => sink(&Change::read(&run.fetch(&change)?).map_err(ClusterError::from)?)?,
            }
            merge.advance()?;
        }
        Ok(())
    }
}

impl Run {
    fn fetch(&self, stand_in: &Change<'_>) -> Result<Vec<u8>, ClusterError> {
        let ([offset, length], _) = stand_in.entry.record.geometry().as_chunks() else { return Err(Malformed.into()) };
        let mut put = vec![0; u64::from_le_bytes(*length) as usize];
        self.large.read(u64::from_le_bytes(*offset), &mut put).map(|()| put)
    }
}

struct Cursor<'a> {
    run: &'a Run,
    unread: Range<u64>,
    window: Vec<u8>,
    /// Where in the window the current put is.
    put: Range<usize>,
}

impl Cursor<'_> {
    fn framed(&self) -> &[u8] {
        &self.window[self.put.clone()]
    }

    /// Goes to the next put, and gives its tile and curve as one number.
    #[inline]
    fn step(&mut self) -> Result<u128, ClusterError> {
        if first_framed(&self.window[self.put.end..]).is_none() {
            self.refill()?;
            if self.window.is_empty() {
                return Ok(ENDED);
            }
        }
        let framed = first_framed(&self.window[self.put.end..]).ok_or(Malformed)?;
        self.put = self.put.end..self.put.end + framed.len();
        let (tile, curve) = Change::place(&framed[FRAME..])?;
        Ok(u128::from(tile) << 64 | u128::from(curve))
    }

    #[cold]
    fn refill(&mut self) -> Result<(), ClusterError> {
        let kept = self.window.len() - self.put.end;
        let more = (self.unread.end - self.unread.start).min((WINDOW_BYTES - kept) as u64);
        self.window.copy_within(self.put.end.., 0);
        self.window.resize(kept + more as usize, 0);
        self.run.spill.read(self.unread.start, &mut self.window[kept..])?;
        (self.unread.start, self.put) = (self.unread.start + more, 0..0);
        Ok(())
    }
}

/// A tournament between runs. Match `n` is played by the winners of `2n` and `2n + 1`, and the runs are the leaves.
pub(crate) struct Merge<'a> {
    cursors: Vec<Cursor<'a>>,
    places: Vec<u128>,
    /// The loser of each match, and at 0 the winner of all.
    losers: Vec<usize>,
}

impl<'a> Merge<'a> {
    pub fn new(runs: &'a [Run]) -> Result<Self, ClusterError> {
        let cursor = |run: &'a Run| Cursor { run, unread: run.span.clone(), window: Vec::new(), put: 0..0 };
        let mut cursors: Vec<Cursor<'a>> = runs.iter().map(cursor).collect();
        let places = cursors.iter_mut().map(Cursor::step).collect::<Result<_, _>>()?;
        let mut merge = Self { cursors, places, losers: vec![0; runs.len()] };
        let mut winners: Vec<usize> = (0..runs.len()).chain(0..runs.len()).collect();
        for game in (1..runs.len()).rev() {
            let (a, b) = (winners[2 * game], winners[2 * game + 1]);
            (winners[game], merge.losers[game]) = if merge.precedes(a, b) { (a, b) } else { (b, a) };
        }
        if let Some(champion) = merge.losers.first_mut() {
            *champion = winners[1];
        }
        Ok(merge)
    }

    /// The lowest put, after its length, and its run.
    #[inline]
    pub fn first(&self) -> Option<(&[u8], &'a Run)> {
        let winner = *self.losers.first().filter(|winner| self.places[**winner] != ENDED)?;
        Some((self.cursors[winner].framed(), self.cursors[winner].run))
    }

    #[inline]
    pub fn advance(&mut self) -> Result<(), ClusterError> {
        let Some(mut winner) = self.losers.first().copied() else { return Ok(()) };
        self.places[winner] = self.cursors[winner].step()?;
        let mut game = (winner + self.cursors.len()) / 2;
        while game > 0 {
            let rival = self.losers[game];
            let upset = self.precedes(rival, winner);
            self.losers[game] = std::hint::select_unpredictable(upset, winner, rival);
            winner = std::hint::select_unpredictable(upset, rival, winner);
            game /= 2;
        }
        self.losers[0] = winner;
        Ok(())
    }

    #[inline]
    fn precedes(&self, a: usize, b: usize) -> bool {
        if self.places[a] == self.places[b] { self.has_lower_id(a, b) } else { self.places[a] < self.places[b] }
    }

    #[cold]
    fn has_lower_id(&self, a: usize, b: usize) -> bool {
        id_of(self.cursors[a].framed()) < id_of(self.cursors[b].framed())
    }
}
