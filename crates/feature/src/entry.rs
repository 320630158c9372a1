//! A feature with its place, and changes to features: the one encoding of journals, uploads and copies.
//!
//! A change is a head byte (its kind, and whether a tile and a box follow), the curve, the tile, the box and a
//! record, with numbers in little-endian order. Changes are laid end to end.

use meander_geometry::Rect;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Key, Malformed, Record};

const KIND: u8 = 0x0f;
const HAS_TILE: u8 = 0x10;
const HAS_BOX: u8 = 0x20;

/// A box in single precision, rounded outward: west, south, east, north.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds(pub [f32; 4]);

impl Bounds {
    pub const EMPTY: Self = Self([f32::INFINITY, f32::INFINITY, f32::NEG_INFINITY, f32::NEG_INFINITY]);

    #[inline]
    pub fn around(rect: &Rect) -> Self {
        // Which way a number was rounded cannot be predicted, so it is corrected without a branch.
        let down = |exact: f64| {
            let bits = (exact as f32).to_bits() as i32;
            let step = -1 - 2 * (bits >> 31);
            f32::from_bits((bits + step * i32::from(f64::from(exact as f32) > exact)) as u32)
        };
        if rect.is_empty() {
            return Self::EMPTY;
        }
        Self([down(rect.west), down(rect.south), -down(-rect.east), -down(-rect.north)])
    }

    #[inline]
    pub fn rect(self) -> Rect {
        let [west, south, east, north] = self.0.map(f64::from);
        Rect::new(west, south, east, north)
    }

    /// False for a feature with no geometry, or an empty one.
    #[inline]
    pub fn is_box(self) -> bool {
        let [west, south, east, north] = self.0;
        west <= east && south <= north
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        let (a, b) = (self.0, other.0);
        Self([a[0].min(b[0]), a[1].min(b[1]), a[2].max(b[2]), a[3].max(b[3])])
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        let (a, b) = (self.0, other.0);
        a[0].max(b[0]) <= a[2].min(b[2]) && a[1].max(b[1]) <= a[3].min(b[3])
    }
}

/// A feature with its place on the curve and its box.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    pub tile: u32,
    pub curve: u64,
    /// Empty when the feature has no geometry, or an empty one.
    pub bounds: Bounds,
    pub record: Record<'a>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn key(&self) -> Key<'a> {
        Key { tile: self.tile, curve: self.curve, id: self.record.id() }
    }
}

/// What a change does at its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Stores the feature, in place of any that is there, and clears the key's mark.
    Put = 0,
    /// Removes the feature, if there is one, and clears the key's mark.
    Remove = 1,
    /// Marks the feature, if there is one, as part of an unfinished write.
    Mark = 2,
    Unmark = 3,
}

#[derive(Clone, Debug)]
pub struct Change<'a> {
    pub action: Action,
    /// Its record holds only the id, unless the action is [`Action::Put`].
    pub entry: Entry<'a>,
    /// The whole encoding.
    pub bytes: &'a [u8],
}

impl<'a> Change<'a> {
    /// Appends an [`Action::Put`] of an encoded record.
    #[inline]
    pub fn put(out: &mut Vec<u8>, tile: u32, curve: u64, bounds: Bounds, record: &[u8]) {
        Self::head(out, Action::Put, tile, curve, bounds);
        out.extend_from_slice(record);
    }

    /// Appends an action that needs only a key.
    pub fn at(out: &mut Vec<u8>, action: Action, key: &Key<'_>) {
        Self::head(out, action, key.tile, key.curve, Bounds::EMPTY);
        Record::encode(out, &key.id, &[], &[]);
    }

    /// Appends all of a change but its record, which the caller appends next.
    #[inline]
    pub fn head(out: &mut Vec<u8>, action: Action, tile: u32, curve: u64, bounds: Bounds) {
        let has_box = bounds != Bounds::EMPTY;
        out.push(action as u8 | if tile == 0 { 0 } else { HAS_TILE } | if has_box { HAS_BOX } else { 0 });
        out.extend_from_slice(&curve.to_le_bytes());
        if tile != 0 {
            out.extend_from_slice(&tile.to_le_bytes());
        }
        if has_box {
            out.extend_from_slice(bounds.0.map(f32::to_le_bytes).as_flattened());
        }
    }

    /// The tile and the curve of the change at the start of `bytes`, without reading the rest of it.
    #[inline]
    pub fn place(mut bytes: &[u8]) -> Result<(u32, u64), Malformed> {
        let [head] = take(&mut bytes)?;
        let curve = u64::from_le_bytes(take(&mut bytes)?);
        Ok((if head & HAS_TILE == 0 { 0 } else { u32::from_le_bytes(take(&mut bytes)?) }, curve))
    }

    /// The volume of the feature in `change`, which is one whole put.
    #[inline]
    pub fn volume(change: &[u8]) -> usize {
        let has = |flag: u8| usize::from(change.first().is_some_and(|head| head & flag != 0));
        change.len().saturating_sub(
            1 + size_of::<u64>() + has(HAS_TILE) * size_of::<u32>() + has(HAS_BOX) * size_of::<Bounds>(),
        )
    }

    /// Reads the change at the start of `bytes`.
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut rest = bytes;
        let [head] = take(&mut rest)?;
        let actions = [Action::Put, Action::Remove, Action::Mark, Action::Unmark];
        let action = *actions.get(usize::from(head & KIND)).ok_or(Malformed)?;
        let curve = u64::from_le_bytes(take(&mut rest)?);
        let tile = if head & HAS_TILE == 0 { 0 } else { u32::from_le_bytes(take(&mut rest)?) };
        let mut bounds = Bounds::EMPTY;
        if head & HAS_BOX != 0 {
            for edge in &mut bounds.0 {
                *edge = f32::from_le_bytes(take(&mut rest)?);
            }
        }
        let record = Record::read(rest)?;
        let bytes = &bytes[..bytes.len() - rest.len() + record.bytes().len()];
        Ok(Self { action, entry: Entry { tile, curve, bounds, record }, bytes })
    }
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (first, rest) = bytes.split_first_chunk().ok_or(Malformed)?;
    *bytes = rest;
    Ok(*first)
}

/// Steps through changes laid end to end.
#[derive(Clone)]
pub struct Changes<'a>(pub &'a [u8]);

impl<'a> Iterator for Changes<'a> {
    type Item = Result<Change<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let change = Change::read(self.0);
        self.0 = change.as_ref().map_or(&[], |change| &self.0[change.bytes.len()..]);
        Some(change)
    }
}

/// Sums over a set of features that ignore their order, by which copies are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub features: u64,
    pub volume: u64,
    pub hash: u64,
}

impl Digest {
    #[inline]
    pub fn of(curve: u64, record: &[u8]) -> Self {
        Self { features: 1, volume: record.len() as u64, hash: xxh3_64_with_seed(record, curve) }
    }

    /// What a mark adds, so that copies which differ only in their marks differ.
    pub fn of_mark(key: &Key<'_>) -> Self {
        Self { features: 0, volume: 0, hash: xxh3_64_with_seed(&key.id.spread().to_le_bytes(), !key.curve) }
    }
}

impl std::ops::AddAssign for Digest {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.features = self.features.wrapping_add(other.features);
        self.volume = self.volume.wrapping_add(other.volume);
        self.hash = self.hash.wrapping_add(other.hash);
    }
}

impl std::ops::SubAssign for Digest {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.features = self.features.wrapping_sub(other.features);
        self.volume = self.volume.wrapping_sub(other.volume);
        self.hash = self.hash.wrapping_sub(other.hash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_contain_their_box_whatever_its_size() {
        for edge in [0.1, -0.1, 0.0, 1e300, -1e300, 1e-300, 16_777_217.0] {
            let rect = Rect::point(edge, -edge);
            let bounds @ Bounds([west, _, east, _]) = Bounds::around(&rect);
            assert!(bounds.rect().contains(&rect) && east <= west.next_up(), "{edge}");
        }
    }

    #[test]
    fn changes_read_back_and_a_cut_one_is_an_error() {
        let key = Key { tile: 3, curve: 9, id: "a".into() };
        let bounds = Bounds::around(&Rect::WORLD);
        let mut bytes = Vec::new();
        Change::head(&mut bytes, Action::Put, 0, 7, bounds);
        Record::encode(&mut bytes, &5.into(), b"wkb", &[]);
        Change::at(&mut bytes, Action::Mark, &key);
        let changes: Vec<_> = Changes(&bytes).map(Result::unwrap).collect();
        assert_eq!((changes[0].entry.bounds, changes[0].entry.record.geometry()), (bounds, &b"wkb"[..]));
        assert_eq!((changes[1].action, changes[1].entry.key()), (Action::Mark, key));
        assert!(changes.iter().all(|change| Change::volume(change.bytes) == change.entry.record.bytes().len()));
        assert!(Changes(&bytes[..bytes.len() - 1]).any(|change| change.is_err()));
    }
}
