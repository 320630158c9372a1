//! A collection's change log, and its encoding. It is stored as rows among the entries of the id directory.
//!
//! A row holds the changes that one write made to the ids of one partition, and goes to disk together with their entries.
//! All of a partition's rows have one place on the curve, its *anchor*, and the time for an id. So they lie together, in order.
//!
//! The anchor is the place in the partition that ends in the most zero bits. After a split that is still true of it in one
//! of the parts, so no row ever has to move. Partitions with a log are never merged.

use meander_feature::{Action, Bounds, Change, Entry, Id, Key, KeyRange, Malformed, Position, Record, Value};

use crate::ClusterError;

/// A row's id is this and its time in hexadecimal digits.
const PREFIX: char = char::MAX;
/// The property that holds a row's changes. No block of columns can have this field, so compactions only copy the row.
const CHANGES: u32 = u16::MAX as u32;

const KIND: u8 = 0x0f;
const HAS_BEFORE: u8 = 0x10;

/// What a write did to a feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It was inserted, replaced or updated.
    Put = 0,
    Delete = 1,
    /// It was deleted because it had not been written for the collection's `expire_after`.
    Expire = 2,
}

impl ChangeKind {
    pub fn name(self) -> &'static str {
        ["put", "delete", "expire"][self as usize]
    }

    pub(crate) fn numbered(number: u8) -> Result<Self, Malformed> {
        [Self::Put, Self::Delete, Self::Expire].get(usize::from(number)).copied().ok_or(Malformed)
    }
}

/// One change: a head byte, the version in little-endian order, and then the records that it has.
#[derive(Clone, Debug)]
pub struct LoggedChange<'a> {
    pub kind: ChangeKind,
    pub version: Position,
    pub before: Option<Record<'a>>,
    /// Only a put has one.
    pub after: Option<Record<'a>>,
    /// The whole encoding.
    pub bytes: &'a [u8],
}

impl<'a> LoggedChange<'a> {
    /// Appends a change. A record that it lacks is given as no bytes.
    pub fn encode(out: &mut Vec<u8>, kind: ChangeKind, version: Position, [before, after]: [&[u8]; 2]) {
        out.push(kind as u8 | if before.is_empty() { 0 } else { HAS_BEFORE });
        out.extend_from_slice([version.version, version.micros].map(u64::to_le_bytes).as_flattened());
        out.extend_from_slice(before);
        out.extend_from_slice(after);
    }

    /// Takes the first of some changes that are laid end to end.
    pub fn take(rest: &mut &'a [u8]) -> Result<Self, Malformed> {
        let (whole, head) = (*rest, *rest.split_off_first().ok_or(Malformed)?);
        let (&[version, micros], _) = rest.split_off(..16).ok_or(Malformed)?.as_chunks() else { return Err(Malformed) };
        let version = Position { version: u64::from_le_bytes(version), micros: u64::from_le_bytes(micros) };
        let kind = ChangeKind::numbered(head & KIND)?;
        let mut record = || Record::read(rest).inspect(|record| *rest = &rest[record.bytes().len()..]);
        let before = (head & HAS_BEFORE != 0).then(&mut record).transpose()?;
        let after = (kind == ChangeKind::Put).then(&mut record).transpose()?;
        Ok(Self { kind, version, before, after, bytes: &whole[..whole.len() - rest.len()] })
    }

    /// The feature afterwards, or else as it last was.
    pub fn latest(&self) -> Result<&Record<'a>, Malformed> {
        self.after.as_ref().or(self.before.as_ref()).ok_or(Malformed)
    }
}

/// The log of one partition of an id directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionLog {
    anchor: u64,
}

impl PartitionLog {
    pub fn of(range: &KeyRange) -> Result<Self, ClusterError> {
        let keys = |anchor| Self { anchor }.keys();
        let first = range.start.curve.checked_add((range.start > keys(range.start.curve).start).into());
        let last = range
            .end
            .as_ref()
            .map_or(Some(u64::MAX), |end| end.curve.checked_sub((Some(end) < keys(end.curve).end.as_ref()).into()));
        let (first, last) = first
            .zip(last)
            .filter(|(first, last)| first <= last)
            .ok_or_else(|| ClusterError::internal("a partition of the id directory is too narrow for a change log"))?;
        let zeros = first.checked_sub(1).map(|before| (before ^ last).ilog2());
        Ok(Self { anchor: zeros.map_or(0, |zeros| last >> zeros << zeros) })
    }

    fn bound(self, rest: &str) -> Key<'static> {
        Key { tile: 0, curve: self.anchor, id: format!("{PREFIX}{rest}").into() }
    }

    pub fn key(self, time: Position) -> Key<'static> {
        self.bound(&format!("{:016x}{:016x}", time.version, time.micros))
    }

    /// Those of all its rows.
    pub fn keys(self) -> KeyRange {
        KeyRange { start: self.bound(""), end: Some(self.bound("g")) }
    }

    /// Those of the rows that are later than `time`.
    pub fn after(self, time: Position) -> KeyRange {
        KeyRange { start: self.key(time).successor(), end: Some(self.bound("g")) }
    }

    /// Whether the id can be in any partition that has this anchor, or ever had it.
    pub fn may_have(self, id: &Id<'_>) -> bool {
        self.anchor == 0 || self.anchor.abs_diff(id.spread()) < 1 << self.anchor.trailing_zeros()
    }

    /// Appends the put of a row. One with no changes stands for all up to its time, which have been trimmed.
    pub fn write(self, out: &mut Vec<u8>, time: Position, changes: &[u8]) {
        Change::head(out, Action::Put, 0, self.anchor, Bounds::EMPTY);
        Record::encode(out, &self.key(time).id, &[], &[(CHANGES, Value::Bytes(changes.into()))]);
    }

    /// A row's time and its changes.
    pub fn read<'a>(record: &Record<'a>) -> Result<(Position, &'a [u8]), Malformed> {
        let (Id::Text(id), Some(Value::Bytes(changes))) = (record.id(), record.property(CHANGES)?) else {
            return Err(Malformed);
        };
        let time = id.strip_prefix(PREFIX).and_then(|digits| u128::from_str_radix(digits, 16).ok()).ok_or(Malformed)?;
        let changes = &record.bytes()[record.bytes().len() - changes.len()..];
        Ok((Position { version: (time >> 64) as u64, micros: time as u64 }, changes))
    }

    /// Tells a row from an id's entry.
    pub fn is_row(entry: &Entry<'_>) -> bool {
        entry.curve != entry.record.id().spread()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::DirectoryEntry;

    #[test]
    fn every_split_leaves_a_log_whole_and_where_it_is_looked_for() {
        let mut random = StdRng::seed_from_u64(1);
        for id in (0..200).map(Id::Integer) {
            let (mut range, key) = (KeyRange::ALL, DirectoryEntry::key(id.borrowed()));
            while let width @ 2.. = range.end.as_ref().map_or(u64::MAX, |end| end.curve) - range.start.curve {
                let log = PartitionLog::of(&range).unwrap();
                assert!(range.covers(&log.keys()) && log.may_have(&id));
                let cut = range.start.curve + random.random_range(1..width);
                let cut = if random.random() && log.anchor > range.start.curve { log.anchor } else { cut };
                let (left, right) = range.split_at(&Key::first(0, cut));
                assert_eq!([&left, &right].iter().filter(|part| PartitionLog::of(part) == Ok(log)).count(), 1);
                range = if left.contains(&key) { left } else { right };
            }
        }
    }

    #[test]
    fn rows_read_back_in_the_order_of_their_times() {
        let (log, mut record, mut changes) = (PartitionLog::of(&KeyRange::ALL).unwrap(), Vec::new(), Vec::new());
        let (early, late) = (Position { version: 9, micros: u64::MAX }, Position { version: 10, micros: 0 });
        assert!(log.after(early).contains(&log.key(late)) && !log.after(early).contains(&log.key(early)));
        Record::encode(&mut record, &7.into(), &[], &[]);
        LoggedChange::encode(&mut changes, ChangeKind::Put, early, [&[], &record]);
        LoggedChange::encode(&mut changes, ChangeKind::Expire, late, [&record, &[]]);
        for changes in [&changes[..], &[]] {
            let mut row = Vec::new();
            log.write(&mut row, late, changes);
            let entry = Change::read(&row).unwrap().entry;
            assert!(PartitionLog::is_row(&entry));
            assert_eq!(PartitionLog::read(&entry.record), Ok((late, changes)));
        }
        let mut rest = &changes[..];
        let read = [(); 2].map(|()| LoggedChange::take(&mut rest).unwrap());
        let read = read.map(|own| (own.kind, own.version, own.before.is_some(), own.after.is_some()));
        assert_eq!(read, [(ChangeKind::Put, early, false, true), (ChangeKind::Expire, late, true, false)]);
        assert!(rest.is_empty() && LoggedChange::take(&mut &changes[..18]).is_err());
    }
}
