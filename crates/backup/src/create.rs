//! Taking a backup while the cluster serves.
//!
//! A backup must outlast any amount of writes and restarts, so its scan keeps to no one time. It may therefore miss, or
//! meet twice, a feature that a write carries to another partition meanwhile. An id never moves in the id directory,
//! though. So the scan is compared with the directory, a bucket of ids at a time, and every bucket that differs is read
//! again by id.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Result, anyhow, ensure};
use meander_catalog::{Collection, CollectionState, Version};
use meander_client::{Batch, Client, Id, Query};
use meander_rpc::{RELEASE, failpoint};

use crate::archive::{Draft, Writer};
use crate::manifest::{BUCKET_BITS, FORMAT, MANIFEST, Manifest, SavedCollection, bucket, corrections_file, scan_file};
use crate::{Error, Summary};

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

/// Backs every collection up into a folder that is empty or does not exist. If `cancel` completes first, or this is
/// dropped, the files are removed.
pub async fn create(client: &Client, folder: &Path, cancel: impl Future<Output = ()>) -> Result<Summary, Error> {
    let draft = Draft::begin(folder).map_err(|error| Error::Folder(format!("{error:#}")))?;
    let outcome = tokio::select! {
        outcome = take(client, draft) => outcome,
        () = cancel => Err(anyhow!("interrupted")),
    };
    let manifest = outcome.map_err(|error| Error::NoBackup(format!("{error:#}")))?;
    Ok(manifest.summary(&manifest.collections))
}

async fn take(client: &Client, mut draft: Draft) -> Result<Manifest> {
    let now = || humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let started = now();
    ensure!(client.cluster().refresh(Version(0), None).await?, "no daemon is sure to have the cluster's latest map");
    let (map, mut sums, mut collections) = (client.cluster().map(), String::new(), Vec::new());
    for (position, collection) in map.published().enumerate() {
        let (mut scan, mut corrections) =
            (draft.create(&scan_file(position))?, draft.create(&corrections_file(position))?);
        let mut copy =
            Copy { client, collection: collection.clone(), digests: vec![BucketDigest::default(); 1 << BUCKET_BITS] };
        copy.scan(&mut scan).await?;
        copy.correct(&mut corrections).await?;
        sums += &(scan.finish()? + &corrections.finish()?);
        let Collection {
            name,
            crs,
            fields,
            arrow_types,
            id_column,
            indexes,
            retention,
            sql,
            layout,
            replicas,
            partition_bytes,
            beside,
            ..
        } = Arc::unwrap_or_clone(copy.collection);
        collections.push(SavedCollection {
            features: copy.digests.iter().map(|digest| digest.count).sum(),
            domain: layout.domain().rect(),
            layout: layout.name().into(),
            beside: beside.and_then(|host| Some(map.collection(host).ok()?.name.clone())),
            name,
            crs,
            fields,
            arrow_types,
            id_column,
            indexes,
            retention,
            sql,
            replicas,
            partition_bytes,
        });
    }
    let settings = map.settings().list().into_iter().map(|(key, value)| (key.into(), value)).collect();
    let manifest =
        Manifest { format: FORMAT, release: RELEASE.into(), started, finished: now(), settings, collections };
    let mut file = draft.create(MANIFEST)?;
    file.write((serde_json::to_string_pretty(&manifest)? + "\n").as_bytes())?;
    draft.seal(&(sums + &file.finish()?))?;
    Ok(manifest)
}

/// One collection on its way into the backup.
struct Copy<'a> {
    client: &'a Client,
    /// As late as has been seen, so that it has the fields of every feature.
    collection: Arc<Collection>,
    digests: Vec<BucketDigest>,
}

impl Copy<'_> {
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

    fn save(&mut self, batch: &Batch, file: &mut Writer) -> Result<()> {
        self.follow(batch.collection())?;
        for feature in batch.iter() {
            let id = feature?.id();
            let digest = &mut self.digests[bucket(&id) as usize];
            *digest = digest.with(&id);
        }
        file.block(batch.records()?)
    }

    async fn scan(&mut self, file: &mut Writer) -> Result<()> {
        let mut features = self.client.query(&Query::new(&self.collection.name).ordered(true).at(None)).await?;
        while let Some(batch) = features.next().await? {
            self.save(&batch, file)?;
            failpoint("backup.scanning").await;
        }
        self.follow(features.collection())
    }

    async fn correct(&mut self, file: &mut Writer) -> Result<()> {
        let (mut doubtful, mut ids) = (Vec::new(), Vec::new());
        let mut listings = self.client.query(&Query::directory(&self.collection.name)).await?;
        // The directory is in the order of the buckets, so only one bucket's ids need be held to compare it.
        let (mut open, mut listed) = (0, Vec::new());
        let mut close = |until: u32, listed: &mut Vec<Id<'static>>, digests: &mut [BucketDigest]| {
            for number in std::mem::replace(&mut open, until)..until {
                if listed.iter().fold(BucketDigest::default(), BucketDigest::with) != digests[number as usize] {
                    digests[number as usize] = BucketDigest::default();
                    doubtful.extend(number.to_le_bytes());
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
        file.block(&doubtful)?;
        for ids in ids.chunks(IDS) {
            let batch = self.client.get(&self.collection.name, ids).await?;
            self.save(&batch, file)?;
        }
        Ok(())
    }
}
