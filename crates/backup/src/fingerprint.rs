//! Telling whether a backup has a feature already, by its content alone. So it does not matter where the feature is stored,
//! and a collection needs neither versions nor a change log.

use meander_feature::{Id, Record};
use sha2::{Digest, Sha256};

/// Ids fall into so many buckets by the top bits of their hash.
pub const BUCKET_BITS: u32 = 20;
const HASH_BITS: u32 = u128::BITS - BUCKET_BITS;

pub fn bucket(id: &Id<'_>) -> u32 {
    (id.spread() >> (64 - BUCKET_BITS)) as u32
}

/// The bucket of a record's id, and then the first bits of the SHA-256 of the record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    pub fn of(record: &Record<'_>) -> Self {
        let hash = u128::from_be_bytes(Sha256::digest(record.bytes()).first_chunk().copied().unwrap_or_default());
        Self((u128::from(bucket(&record.id())) << HASH_BITS | hash >> BUCKET_BITS).to_be_bytes())
    }

    fn bucket(self) -> u32 {
        (u128::from_be_bytes(self.0) >> HASH_BITS) as u32
    }

    pub fn decode(block: &[u8]) -> impl Iterator<Item = Self> {
        block.as_chunks().0.iter().copied().map(Self)
    }
}

/// The features that a backup has, and which of them the collection has been found to have still.
#[derive(Default)]
pub struct Baseline {
    sorted: Vec<Fingerprint>,
    is_found: Vec<bool>,
}

impl Baseline {
    pub fn new(mut sorted: Vec<Fingerprint>) -> Self {
        sorted.sort_unstable();
        Self { is_found: vec![false; sorted.len()], sorted }
    }

    /// Says whether the backup has it.
    pub fn find(&mut self, record: &Record<'_>) -> bool {
        !self.sorted.is_empty()
            && self.sorted.binary_search(&Fingerprint::of(record)).map(|at| self.is_found[at] = true).is_ok()
    }

    /// Takes back what was found in a bucket.
    pub fn forget(&mut self, bucket: u32) {
        let [first, end] = [bucket, bucket + 1].map(|bound| self.sorted.partition_point(|own| own.bucket() < bound));
        self.is_found[first..end].fill(false);
    }

    /// Those that were not found, encoded.
    pub fn removed(&self) -> Vec<u8> {
        self.sorted.iter().zip(&self.is_found).filter(|(_, is_found)| !**is_found).flat_map(|(own, _)| own.0).collect()
    }
}
