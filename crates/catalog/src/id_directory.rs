//! What a collection's id directory says of one id, and its encoding.
//!
//! A directory entry is stored as a record with the id and, where the geometry would be, a payload: one place, or for an
//! intent a flag byte and up to two. A place is the curve, then the tile, in little-endian order; a lone place leaves
//! out a tile of 0. An intent is also marked, so that unfinished writes are found without a scan.
//! The record's properties hold the feature's [version](crate::Listing).

use meander_feature::{Action, Bounds, Change, Id, Key, Malformed, Record, Value};
use serde::{Deserialize, Serialize};

/// A key without its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyPrefix {
    pub tile: u32,
    pub curve: u64,
}

impl KeyPrefix {
    pub fn key(self, id: Id<'_>) -> Key<'_> {
        Key { tile: self.tile, curve: self.curve, id }
    }

    fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.curve.to_le_bytes());
        bytes[8..].copy_from_slice(&self.tile.to_le_bytes());
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let (curve, tile) = bytes.split_first_chunk().ok_or(Malformed)?;
        Ok(Self { curve: u64::from_le_bytes(*curve), tile: tile.first_chunk().copied().map_or(0, u32::from_le_bytes) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectoryEntry {
    /// No write is under way, and the feature is here, or nowhere.
    Settled(Option<KeyPrefix>),
    /// A write that takes the feature from one place to another has begun, and may have stopped at any step.
    Intent { old: Option<KeyPrefix>, new: Option<KeyPrefix> },
}

impl DirectoryEntry {
    /// Where the id is listed in the directory.
    pub fn key(id: Id<'_>) -> Key<'_> {
        Key { tile: 0, curve: id.spread(), id }
    }

    /// Appends the changes that make the directory say this of `id`.
    pub fn write(self, out: &mut Vec<u8>, id: &Id<'_>) {
        self.write_with(out, id, &[]);
    }

    pub(crate) fn write_with(self, out: &mut Vec<u8>, id: &Id<'_>, properties: &[(u32, Value<'_>)]) {
        let key = Self::key(id.borrowed());
        let mut put = |payload: &[u8]| {
            Change::head(out, Action::Put, key.tile, key.curve, Bounds::EMPTY);
            Record::encode(out, id, payload, properties);
        };
        match self {
            Self::Settled(None) => Change::at(out, Action::Remove, &key),
            Self::Settled(Some(place)) => put(&place.to_bytes()[..if place.tile == 0 { 8 } else { 12 }]),
            Self::Intent { old, new } => {
                let mut payload = vec![u8::from(old.is_some()) | u8::from(new.is_some()) << 1];
                payload.extend(old.into_iter().chain(new).flat_map(KeyPrefix::to_bytes));
                put(&payload);
                Change::at(out, Action::Mark, &key);
            }
        }
    }

    pub fn read(record: &Record<'_>) -> Result<Self, Malformed> {
        match record.geometry() {
            place if place.len() % 2 == 0 => Ok(Self::Settled(Some(KeyPrefix::read(place)?))),
            [flags, places @ ..] => {
                let mut places = places.chunks(12).map(KeyPrefix::read);
                let mut next =
                    |flag: u8| (flags & flag != 0).then(|| places.next().unwrap_or(Err(Malformed))).transpose();
                Ok(Self::Intent { old: next(1)?, new: next(2)? })
            }
            [] => Err(Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listing_reads_back() {
        let places = [None, Some(KeyPrefix { tile: 0, curve: 7 }), Some(KeyPrefix { tile: 9, curve: u64::MAX })];
        let intents = places.into_iter().flat_map(|old| places.map(|new| DirectoryEntry::Intent { old, new }));
        for listing in intents.chain(places[1..].iter().copied().map(DirectoryEntry::Settled)) {
            let mut bytes = Vec::new();
            listing.write(&mut bytes, &"id".into());
            assert_eq!(DirectoryEntry::read(&Change::read(&bytes).unwrap().entry.record), Ok(listing));
        }
    }
}
