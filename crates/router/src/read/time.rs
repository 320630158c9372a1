//! Choosing the one time at which a read sees every feature.
//!
//! A read first asks for no time. Each node answers as of its own, and says from when to when that answer holds. If some
//! time is in all of those spans, as one is for a collection at rest, the answers stand. If not, the read has passed
//! nothing on yet, and starts again at the greatest time that it heard.

use meander_feature::{KeyRange, Position, RangeSet};
use meander_wire::internal::TimeSpan;

#[derive(Default)]
pub(crate) struct ReadTime {
    /// The time that nodes are asked for.
    asked: Option<Position>,
    /// The times at which all the answers so far hold.
    common: Option<TimeSpan>,
    /// Whether they cannot stand together.
    is_torn: bool,
    greatest: Position,
    /// The keys of which `asked` is known to miss no write that was acknowledged before the read began.
    certain: RangeSet,
    /// Answers have been passed on, so the time cannot change.
    is_final: bool,
}

impl ReadTime {
    /// For a read that is part of a larger one, or that needs no one time.
    pub fn given(time: Option<Position>) -> Self {
        Self { asked: time, is_final: true, ..Self::default() }
    }

    pub fn asked(&self) -> Option<Position> {
        self.asked
    }

    pub fn is_final(&self) -> bool {
        self.is_final
    }

    /// The greatest time that it has heard of.
    pub fn greatest(&self) -> Option<Position> {
        (self.greatest != Position::default()).then_some(self.greatest)
    }

    /// The time of the answers so far.
    pub fn current(&self) -> Option<Position> {
        self.asked.or(self.common.map(|common| common.latest))
    }

    /// Takes note of an answer for `ranges`. The map that routed it is known to have every reach up to `known`.
    pub fn hear(&mut self, times: TimeSpan, ranges: &[KeyRange], known: Option<u64>) {
        if self.is_final {
            return;
        }
        self.greatest = self.greatest.max(times.latest);
        if let Some(asked) = self.asked {
            let is_certain = |range| self.certain.within(range).eq([range.clone()]);
            self.is_torn |= times.earliest > asked && !ranges.iter().all(is_certain);
            return;
        }
        let common = self.common.get_or_insert(times);
        *common = TimeSpan { earliest: common.earliest.max(times.earliest), latest: common.latest.min(times.latest) };
        self.is_torn |= common.earliest > common.latest || known.is_some_and(|known| known < times.latest.version);
    }

    /// The time to start again at, if the answers cannot stand together.
    pub fn restart_at(&self) -> Option<Position> {
        self.is_torn.then_some(self.greatest)
    }

    /// Starts again at that time, having heard of `keys`.
    pub fn restart(&mut self, keys: impl Iterator<Item = KeyRange>) {
        (self.asked, self.common, self.is_torn) = (Some(self.greatest), None, false);
        keys.for_each(|range| self.certain.insert(range));
    }

    pub fn finalise(&mut self) {
        (self.asked, self.is_final) = (self.current(), true);
    }
}

#[cfg(test)]
mod tests {
    use meander_feature::Key;

    use super::*;

    fn at(micros: u64) -> Position {
        Position { version: 4, micros }
    }

    fn span(earliest: u64, latest: u64) -> TimeSpan {
        TimeSpan { earliest: at(earliest), latest: at(latest) }
    }

    #[test]
    fn answers_stand_if_they_share_a_time_under_a_known_map() {
        let mut time = ReadTime::default();
        time.hear(span(3, 20), &[], None);
        time.hear(span(9, 12), &[], Some(4));
        assert_eq!((time.restart_at(), time.current()), (None, Some(at(12))));
        time.hear(span(9, 12), &[], Some(3));
        assert_eq!(time.restart_at(), Some(at(20)));
    }

    #[test]
    fn only_keys_that_have_not_been_heard_of_can_start_a_read_again() {
        let ((west, east), mut time) = (KeyRange::ALL.split_at(&Key::first(0, 100)), ReadTime::default());
        time.hear(span(3, 8), &[], None);
        time.hear(span(9, 12), &[], None);
        assert_eq!(time.restart_at(), Some(at(12)));
        time.restart([west.clone()].into_iter());
        time.hear(span(15, 16), &[west], None);
        assert_eq!((time.restart_at(), time.asked()), (None, Some(at(12))));
        time.hear(span(13, 14), &[east], None);
        assert_eq!(time.restart_at(), Some(at(16)));
    }
}
