//! A feature's version, and the edits that were last applied to it. Both are kept in its id directory entry.
//!
//! A version is the [`Position`] that the directory's primary gave the write. Positions grow whatever the clocks say, so
//! none is used twice for one id, not even after a delete. A feature that has not been written since its collection began
//! to keep versions has position zero, which takes no bytes.

use bytes::Bytes;
use meander_feature::{Id, Malformed, Position, Record, Value};
use serde::{Deserialize, Serialize};

use crate::{ChangeKind, ClusterId, CollectionId, DirectoryEntry, KeyPrefix, LoggedChange};

/// How many edits an entry remembers, and for how long. Forgetting one is safe: see [`EditStatus::Unknown`].
const REMEMBERED_EDITS: usize = 128;
const REMEMBERED_MICROS: u64 = 600_000_000;

/// The fields of a directory entry's record. The first two are numbers, which a column packs well.
const MAP_VERSION: u32 = 0;
const MICROS: u32 = 1;
const EDITS: u32 = 2;
const PENDING: u32 = 3;
const CHANGE_KIND: u32 = 4;
const BEFORE: u32 = 5;
const REQUEST: u32 = 6;
const PENDING_REQUEST: u32 = 7;

/// Names an edit that must not be applied twice. A sender has one edit under way at a time, and numbers them in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EditId {
    pub sender: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EditStatus {
    /// It gave the feature this version.
    Applied(Position),
    NotApplied,
    /// It may have been applied and forgotten.
    Unknown,
}

/// One state of a feature.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    pub version: Position,
    /// In a collection that keeps changes: the random number of the request that made it. If that comes again, it is not
    /// logged again.
    pub request: Option<u64>,
    /// Each sender's last edit and the version that it gave, oldest first.
    edits: Vec<(EditId, Position)>,
    /// With `edits`: every later edit is there, or was followed by another of its sender's. Without, it is `version`.
    forgotten: Position,
}

impl Revision {
    /// The state that a write at `version` makes of `previous`, which is `None` if there was no feature.
    pub fn next(previous: Option<&Self>, version: Position, edit: Option<EditId>) -> Self {
        let (mut edits, mut forgotten) =
            previous.map_or((Vec::new(), version), |own| (own.edits.clone(), own.forgotten));
        if let Some(edit) = edit {
            edits.retain(|(own, _)| own.sender != edit.sender);
            edits.push((edit, version));
        }
        let is_old = |(_, at): &&(EditId, Position)| at.micros.saturating_add(REMEMBERED_MICROS) < version.micros;
        let surplus = edits.iter().take_while(is_old).count().max(edits.len().saturating_sub(REMEMBERED_EDITS));
        forgotten = edits.drain(..surplus).fold(forgotten, |latest, (_, at)| latest.max(at));
        Self { version, request: None, forgotten: if edits.is_empty() { version } else { forgotten }, edits }
    }

    /// `since` is a version that the feature had before the edit was first sent, if that was some time ago.
    pub fn status(&self, edit: EditId, since: Option<Position>) -> EditStatus {
        match self.edits.iter().find(|(own, _)| own.sender == edit.sender && own.number >= edit.number) {
            Some((own, version)) if *own == edit => EditStatus::Applied(*version),
            Some(_) => EditStatus::Unknown,
            None if since.is_some_and(|since| since < self.forgotten) => EditStatus::Unknown,
            None => EditStatus::NotApplied,
        }
    }

    pub fn is_made_by(&self, request: Option<u64>) -> bool {
        request.is_some() && request == self.request
    }

    /// Its memory of edits.
    fn edit_words(&self) -> impl Iterator<Item = u64> {
        let edits = self.edits.iter().flat_map(|(edit, at)| [edit.sender, edit.number, at.version, at.micros]);
        [self.forgotten.version, self.forgotten.micros].into_iter().chain(edits)
    }

    fn from_words(version: Position, words: &[u64]) -> Result<Self, Malformed> {
        let [map_version, micros, rest @ ..] = words else { return Err(Malformed) };
        let (edits, []) = rest.as_chunks() else { return Err(Malformed) };
        let edit =
            |&[sender, number, version, micros]: &[u64; 4]| (EditId { sender, number }, Position { version, micros });
        let forgotten = Position { version: *map_version, micros: *micros };
        Ok(Self { version, request: None, edits: edits.iter().map(edit).collect(), forgotten })
    }
}

/// All that the id directory says of one id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub entry: DirectoryEntry,
    /// Of the feature as it is, or with an intent as it was.
    pub revision: Revision,
    /// With an intent: the revision once that is done, and the hash of the new record. The first release has neither.
    pub pending: Option<(Revision, u64)>,
    /// With an intent, in a collection that keeps changes.
    pub change: Option<PendingChange>,
}

/// What the change log needs of a write, and could not be told once that has committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingChange {
    pub kind: ChangeKind,
    /// The feature's stored record, or no bytes.
    pub before: Bytes,
}

impl PendingChange {
    /// As the log has it. `after` is the new record, or no bytes.
    pub fn logged(&self, version: Position, after: &[u8]) -> Bytes {
        let mut bytes = Vec::with_capacity(size_of::<Position>() + 1 + self.before.len() + after.len());
        LoggedChange::encode(&mut bytes, self.kind, version, [&self.before, after]);
        bytes.into()
    }
}

impl From<DirectoryEntry> for Listing {
    fn from(entry: DirectoryEntry) -> Self {
        Self { entry, revision: Revision::default(), pending: None, change: None }
    }
}

impl Listing {
    /// The field of an entry's record that says when its feature was written, in microseconds since 1970.
    pub const WRITTEN: u32 = MICROS;

    pub fn settled(place: Option<KeyPrefix>, revision: Revision) -> Self {
        Self { revision, ..DirectoryEntry::Settled(place).into() }
    }

    /// Appends the changes that make the directory say this of `id`.
    pub fn write(&self, out: &mut Vec<u8>, id: &Id<'_>) {
        fn bytes(words: impl Iterator<Item = u64>) -> Value<'static> {
            Value::Bytes(words.flat_map(u64::to_le_bytes).collect())
        }
        let (Position { version, micros }, mut properties) = (self.revision.version, Vec::new());
        if self.revision.version != Position::default() {
            properties.extend([(MAP_VERSION, Value::Integer(version as i64)), (MICROS, Value::Integer(micros as i64))]);
        }
        if !self.revision.edits.is_empty() {
            properties.push((EDITS, bytes(self.revision.edit_words())));
        }
        if let Some((next, hash)) = &self.pending {
            let head = [*hash, next.version.version, next.version.micros];
            properties.push((PENDING, bytes(head.into_iter().chain(next.edit_words()))));
        }
        if let Some(PendingChange { kind, before }) = &self.change {
            properties.extend([(CHANGE_KIND, Value::Integer(*kind as i64)), (BEFORE, Value::Bytes(before[..].into()))]);
        }
        let pending_request = self.pending.as_ref().and_then(|(next, _)| next.request);
        for (field, request) in [(REQUEST, self.revision.request), (PENDING_REQUEST, pending_request)] {
            properties.extend(request.map(|request| (field, Value::Integer(request as i64))));
        }
        self.entry.write_with(out, id, &properties);
    }

    pub fn read(record: &Record<'_>) -> Result<Self, Malformed> {
        let (mut listing, mut version) = (Self::from(DirectoryEntry::read(record)?), Position::default());
        let words = |bytes: &[u8]| Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
        for property in record.properties() {
            match property? {
                (MAP_VERSION, Value::Integer(number)) => version.version = number as u64,
                (MICROS, Value::Integer(number)) => {
                    version.micros = number as u64;
                    listing.revision = Revision::next(None, version, None);
                }
                (EDITS, Value::Bytes(bytes)) => listing.revision = Revision::from_words(version, &words(&bytes))?,
                (PENDING, Value::Bytes(bytes)) => {
                    let words = words(&bytes);
                    let (&[hash, version, micros], rest) = words.split_first_chunk().ok_or(Malformed)?;
                    listing.pending = Some((Revision::from_words(Position { version, micros }, rest)?, hash));
                }
                (CHANGE_KIND, Value::Integer(kind)) => {
                    listing.change =
                        Some(PendingChange { kind: ChangeKind::numbered(kind as u8)?, before: Bytes::new() })
                }
                (BEFORE, Value::Bytes(before)) => {
                    listing.change.as_mut().ok_or(Malformed)?.before = before.into_owned().into()
                }
                (REQUEST, Value::Integer(number)) => listing.revision.request = Some(number as u64),
                (PENDING_REQUEST, Value::Integer(number)) => {
                    listing.pending.as_mut().ok_or(Malformed)?.0.request = Some(number as u64)
                }
                _ => return Err(Malformed),
            }
        }
        Ok(listing)
    }
}

impl ClusterId {
    /// A version as users see it. A collection that is replaced or restored has another id or another cluster.
    pub fn spell_version(self, collection: CollectionId, version: Position) -> String {
        format!("{:08x}-{:x}-{:x}-{:x}", self.0 as u32, collection.0, version.version, version.micros)
    }
}

#[cfg(test)]
mod tests {
    use meander_feature::Change;

    use super::*;

    fn at(micros: u64) -> Position {
        Position { version: 3, micros }
    }

    fn edit(sender: u64, number: u64) -> EditId {
        EditId { sender, number }
    }

    #[test]
    fn an_edit_is_never_taken_for_new_once_it_has_been_applied() {
        let first = Revision::next(Some(&Revision::default()), at(10), Some(edit(0, 5)));
        let since = Some(Position::default());
        assert_eq!(first.status(edit(0, 5), since), EditStatus::Applied(at(10)));
        assert_eq!([edit(0, 6), edit(1, 5)].map(|own| first.status(own, since)), [EditStatus::NotApplied; 2]);
        assert_eq!(first.status(edit(0, 4), None), EditStatus::Unknown);

        let by = |revision: Revision, sender| Revision::next(Some(&revision), at(10 + sender), Some(edit(sender, 0)));
        let full = (1..REMEMBERED_EDITS as u64).fold(first.clone(), by);
        assert_eq!(full.status(edit(0, 5), since), EditStatus::Applied(at(10)));
        let overfull = by(full, 500);
        assert_eq!(overfull.status(edit(0, 5), since), EditStatus::Unknown);
        assert_eq!(overfull.status(edit(0, 6), Some(at(10))), EditStatus::NotApplied);

        let much_later = Revision::next(Some(&first), at(11 + REMEMBERED_MICROS), None);
        let deleted_and_put = Revision::next(None, at(20), Some(edit(9, 9)));
        assert_eq!([much_later, deleted_and_put].map(|own| own.status(edit(0, 5), since)), [EditStatus::Unknown; 2]);
    }

    #[test]
    fn listings_read_back_and_a_loaded_feature_takes_no_more_bytes() {
        let place = Some(KeyPrefix { tile: 0, curve: 7 });
        let written = |listing: &Listing| {
            let mut bytes = Vec::new();
            listing.write(&mut bytes, &7.into());
            bytes
        };
        let plain = Revision::next(None, at(u64::MAX), None);
        let edited =
            Revision { request: Some(u64::MAX), ..Revision::next(Some(&plain), at(9), Some(edit(u64::MAX, 1))) };
        for revision in [Revision::default(), plain.clone(), edited.clone()] {
            for pending in [None, Some((plain.clone(), 1)), Some((edited.clone(), u64::MAX))] {
                let entry = DirectoryEntry::Intent { old: place, new: place };
                let change = pending.as_ref().map(|_| PendingChange { kind: ChangeKind::Expire, before: "old".into() });
                let listing = Listing { entry, revision: revision.clone(), pending, change };
                assert_eq!(Listing::read(&Change::read(&written(&listing)).unwrap().entry.record), Ok(listing));
            }
        }
        let mut bare = Vec::new();
        DirectoryEntry::Settled(place).write(&mut bare, &7.into());
        assert_eq!(written(&DirectoryEntry::Settled(place).into()), bare);
    }
}
