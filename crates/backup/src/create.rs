//! Taking a backup, or adding an increment to one.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use meander_catalog::Version;
use meander_client::Client;
use meander_feature::Records;
use meander_rpc::RELEASE;

use crate::archive::Archive;
use crate::copy::Copy;
use crate::draft::Draft;
use crate::fingerprint::{Baseline, Fingerprint};
use crate::location::Location;
use crate::manifest::{Manifest, SavedCollection};
use crate::names::{self, MANIFEST, corrections_file, removed_file, scan_file};
use crate::{Error, Summary, contents};

/// How long is spent on removing files that are of no use.
const CLEANUP: Duration = Duration::from_secs(10);

/// Backs every collection up into a folder that is empty or does not exist, or to `s3://BUCKET/PREFIX`. If `cancel`
/// completes first, the files are removed. So are those in a folder if this is dropped.
pub async fn create(client: &Client, folder: &Path, cancel: impl Future<Output = ()>) -> Result<Summary, Error> {
    back_up(client, folder, false, cancel).await
}

/// Adds what has changed to the backup that is there, which is read and checked for that. Where there is none, it makes one.
/// However it ends, what was there stays whole.
pub async fn create_incremental(
    client: &Client,
    folder: &Path,
    cancel: impl Future<Output = ()>,
) -> Result<Summary, Error> {
    back_up(client, folder, true, cancel).await
}

async fn back_up(
    client: &Client,
    folder: &Path,
    is_incremental: bool,
    cancel: impl Future<Output = ()>,
) -> Result<Summary, Error> {
    let archive = open(folder, is_incremental).await.map_err(|error| Error::Folder(format!("{error:#}")))?;
    let increment = archive.increments.last().map_or(is_incremental.into(), |last| last.number.saturating_add(1));
    let mut draft = Draft::new(&archive.location, increment);
    let outcome = tokio::select! {
        outcome = take(client, &archive, &mut draft) => outcome,
        () = cancel => Err(anyhow!("interrupted")),
    };
    let cleanup = async {
        match outcome {
            Ok(_) => archive.location.remove(&leftovers(&archive, increment)).await,
            Err(_) => draft.discard().await,
        }
    };
    tokio::time::timeout(CLEANUP, cleanup).await.ok();
    let manifest = outcome.map_err(|error| Error::NoBackup(format!("{error:#}")))?;
    Ok(manifest.summary(increment, draft.bytes, &manifest.collections))
}

async fn open(folder: &Path, is_incremental: bool) -> Result<Archive> {
    let location = Location::at(folder)?;
    if let Location::Folder(folder) = &location {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let (archive, shown) = (Archive::list(location).await?, folder.display());
    let has_backup = archive.listing.keys().any(|name| names::sealed_increment(name).is_some());
    let is_empty = archive.listing.keys().all(|name| names::folder_increment(name).is_some());
    let advice = if has_backup { ", or add to this one with --incremental" } else { "" };
    ensure!(
        is_empty || (is_incremental && has_backup),
        "{shown} is not empty: give each backup a folder of its own{advice}"
    );
    archive.read_increments(None).await
}

/// The files of runs that were killed. One that is still running has lost, since its number has been taken.
fn leftovers(archive: &Archive, made: u32) -> Vec<String> {
    let is_left = |name: &&String| {
        let number = names::folder_increment(name);
        number == Some(made)
            || archive.increments.iter().any(|own| number == Some(own.number) && !own.files.lists(name))
    };
    archive.listing.keys().filter(is_left).cloned().collect()
}

async fn take(client: &Client, archive: &Archive, draft: &mut Draft<'_>) -> Result<Manifest> {
    let now = || humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let (started, previous) = (now(), archive.increments.last().map(|last| last.files.checksum.clone()));
    ensure!(client.cluster().refresh(Version(0), None).await?, "no daemon is sure to have the cluster's latest map");
    let (map, mut collections) = (client.cluster().map(), Vec::new());
    for (position, collection) in map.published().enumerate() {
        let mut copy = Copy::new(client, collection.clone(), baseline(archive, &collection.name).await?);
        let mut file = draft.create(&scan_file(position))?;
        copy.scan(&mut file).await?;
        file.finish().await?;
        let mut file = draft.create(&corrections_file(position))?;
        copy.correct(&mut file).await?;
        file.finish().await?;
        if previous.is_some() {
            let mut file = draft.create(&removed_file(position))?;
            file.block(&copy.baseline.removed()).await?;
            file.finish().await?;
        }
        let features = copy.features();
        collections.push(SavedCollection::new(Arc::unwrap_or_clone(copy.collection), &map, features));
    }
    let settings = map.settings().list().into_iter().map(|(key, value)| (key.into(), value)).collect();
    let format = draft.format();
    let manifest =
        Manifest { format, release: RELEASE.into(), previous, started, finished: now(), settings, collections };
    let mut file = draft.create(MANIFEST)?;
    file.write((serde_json::to_string_pretty(&manifest)? + "\n").as_bytes()).await?;
    file.finish().await?;
    draft.seal().await?;
    Ok(manifest)
}

async fn baseline(archive: &Archive, collection: &str) -> Result<Baseline> {
    let add = |mut all: Vec<Fingerprint>, records: Vec<u8>| async move {
        all.extend(Records(&records).flatten().map(|record| Fingerprint::of(&record)));
        Ok(all)
    };
    Ok(Baseline::new(contents::read(archive, collection, Vec::new(), add).await?))
}
