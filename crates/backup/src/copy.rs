//! Copying one collection into a backup while the cluster serves.
//!
//! A backup must outlast any amount of writes and restarts, so its scan keeps to no one time. It may therefore miss, or
//! meet twice, a feature that a write carries to another partition meanwhile. An id never moves in the id directory,
//! though. So the scan is compared with the directory, a bucket of ids at a time, and every bucket that differs is read
//! again by id.

use std::sync::Arc;

use anyhow::{Result, ensure};
use meander_catalog::{Collection, CollectionState};
use meander_client::{Batch, Client, Id, Query};
use meander_feature::Records;
use meander_rpc::failpoint;

use crate::draft::Writer;
use crate::fingerprint::{BUCKET_BITS, Baseline, bucket};

/// How many ids are read again at once.
const IDS: usize = 1024;

/// The ids in a bucket.
#[derive(Clone, Copy, Default, PartialEq)]
struct BucketDigest {
    count: u64,
    hashes: u64,
}

impl BucketDigest {
    fn with(self, id: &Id<'_>) -> Self {
        Self { count: self.count + 1, hashes: self.hashes.wrapping_add(id.spread()) }
    }
}

/// One collection on its way into the backup.
pub struct Copy<'a> {
    client: &'a Client,
    /// As late as has been seen, so that it has the fields of every feature.
    pub collection: Arc<Collection>,
    digests: Vec<BucketDigest>,
    pub baseline: Baseline,
}

impl<'a> Copy<'a> {
    pub fn new(client: &'a Client, collection: Arc<Collection>, baseline: Baseline) -> Self {
        Self { client, collection, digests: vec![BucketDigest::default(); 1 << BUCKET_BITS], baseline }
    }

    pub fn features(&self) -> u64 {
        self.digests.iter().map(|digest| digest.count).sum()
    }

    fn follow(&mut self, seen: &Arc<Collection>) -> Result<()> {
        ensure!(seen.id == self.collection.id, "{:?} was replaced while it was being read", seen.name);
        ensure!(seen.altered == self.collection.altered, "{:?} was altered while it was being read", seen.name);
        ensure!(
            seen.stage == CollectionState::Live,
            "the id directory of {:?} is being made again: try later",
            seen.name
        );
        if seen.stamp > self.collection.stamp {
            self.collection = seen.clone();
        }
        Ok(())
    }

    async fn save(&mut self, batch: &Batch, file: &mut Writer<'_, '_>) -> Result<()> {
        self.follow(batch.collection())?;
        let mut new = Vec::new();
        for record in Records(batch.records()?) {
            let record = record?;
            let id = record.id();
            let digest = &mut self.digests[bucket(&id) as usize];
            *digest = digest.with(&id);
            if !self.baseline.find(&record) {
                new.extend_from_slice(record.bytes());
            }
        }
        if new.is_empty() { Ok(()) } else { file.block(&new).await }
    }

    pub async fn scan(&mut self, file: &mut Writer<'_, '_>) -> Result<()> {
        let mut features = self.client.query(&Query::new(&self.collection.name).ordered(true).at(None)).await?;
        while let Some(batch) = features.next().await? {
            self.save(&batch, file).await?;
            failpoint("backup.scanning").await;
        }
        self.follow(features.collection())
    }

    pub async fn correct(&mut self, file: &mut Writer<'_, '_>) -> Result<()> {
        let (mut doubtful, mut ids) = (Vec::new(), Vec::new());
        let mut listings = self.client.query(&Query::directory(&self.collection.name)).await?;
        // The directory is in the order of the buckets, so only one bucket's ids need be held to compare it.
        let (mut open, mut listed) = (0, Vec::new());
        let mut close = |until: u32, listed: &mut Vec<Id<'static>>, digests: &mut [BucketDigest]| {
            for number in std::mem::replace(&mut open, until)..until {
                if listed.iter().fold(BucketDigest::default(), BucketDigest::with) != digests[number as usize] {
                    digests[number as usize] = BucketDigest::default();
                    doubtful.push(number);
                    ids.append(listed);
                }
                listed.clear();
            }
        };
        while let Some(batch) = listings.next().await? {
            for listing in batch.iter() {
                let id = listing?.id().into_owned();
                close(bucket(&id), &mut listed, &mut self.digests);
                listed.push(id);
            }
        }
        close(1 << BUCKET_BITS, &mut listed, &mut self.digests);
        self.follow(listings.collection())?;
        doubtful.iter().for_each(|bucket| self.baseline.forget(*bucket));
        file.block(&Vec::from_iter(doubtful.into_iter().flat_map(u32::to_le_bytes))).await?;
        for ids in ids.chunks(IDS) {
            let batch = self.client.get(&self.collection.name, ids).await?;
            self.save(&batch, file).await?;
        }
        Ok(())
    }
}
