//! Restoring a backup: each collection is bulk-loaded afresh, so it fits whatever nodes there are.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use meander_client::{Client, Load, LoadOptions};
use meander_feature::Records;
use meander_geometry::wkb;
use serde_json::Value;

use crate::archive::{Archive, next_block};
use crate::manifest::{FORMAT, MANIFEST, Manifest, SavedCollection, bucket, corrections_file, scan_file};
use crate::{Error, Summary};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Empty: all of them.
    pub collections: Vec<String>,
    /// Absent: as many as there were, if there are enough nodes.
    pub replicas: Option<u32>,
    /// Takes the place of collections that have the same names.
    pub replace: bool,
}

/// What a restore tells its caller on the way.
#[derive(Clone, Copy, Debug)]
pub enum RestoreEvent<'a> {
    /// The cluster has too few nodes for the copies that the collection had.
    FewerReplicas {
        collection: &'a str,
        had: u32,
        gets: u32,
    },
    Restored {
        collection: &'a str,
        features: u64,
    },
}

/// A collection of the backup, with its two files.
type Part<'a> = (&'a SavedCollection, [BufReader<File>; 2]);

/// Checks every file of the backup, and then loads one collection after another. Each appears whole or not at all.
pub async fn restore(
    client: &Client,
    folder: &Path,
    options: &RestoreOptions,
    mut on_event: impl FnMut(RestoreEvent<'_>),
) -> Result<Summary, Error> {
    let untouched = |error| Error::NothingRestored(format!("{error:#}"));
    let (archive, manifest) = open(folder).map_err(untouched)?;
    let parts = choose(client, options, &archive, &manifest).map_err(untouched)?;
    let summary = manifest.summary(parts.iter().map(|(saved, _)| *saved));
    let mut restored = Vec::new();
    for (saved, files) in parts {
        let collection = saved.name.as_str();
        let nodes = client.cluster().map().nodes().filter(|node| node.receives()).count().max(1) as u32;
        if options.replicas.is_none() && nodes < saved.replicas {
            on_event(RestoreEvent::FewerReplicas { collection, had: saved.replicas, gets: nodes });
        }
        let replicas = options.replicas.unwrap_or(saved.replicas.min(nodes));
        if let Err(error) = load(client, saved, load_options(saved, replicas, options.replace, &restored), files).await
        {
            let cause = format!("{collection:?}: {error:#}");
            let is_untouched = restored.is_empty();
            return Err(if is_untouched {
                Error::NothingRestored(cause)
            } else {
                Error::PartlyRestored { cause, restored }
            });
        }
        on_event(RestoreEvent::Restored { collection, features: saved.features });
        restored.push(saved.name.clone());
    }
    Ok(summary)
}

fn open(folder: &Path) -> Result<(Archive, Manifest)> {
    let archive = Archive::open(folder)?;
    let json: Value = serde_json::from_reader(archive.file(MANIFEST)?).with_context(|| archive.damaged(MANIFEST))?;
    let (format, release) = (&json["format"], &json["release"]);
    ensure!(*format == FORMAT, "the backup has format version {format}, which this Meander cannot read: use {release}");
    let manifest = serde_json::from_value(json).with_context(|| archive.damaged(MANIFEST))?;
    Ok((archive, manifest))
}

/// A collection comes after the one that it lies beside.
fn choose<'a>(
    client: &Client,
    options: &RestoreOptions,
    archive: &Archive,
    manifest: &'a Manifest,
) -> Result<Vec<Part<'a>>> {
    if let Some(name) =
        options.collections.iter().find(|name| manifest.collections.iter().all(|own| own.name != **name))
    {
        bail!("the backup has no collection {name:?}");
    }
    let mut parts = Vec::new();
    for (position, saved) in manifest.collections.iter().enumerate() {
        if options.collections.is_empty() || options.collections.contains(&saved.name) {
            let is_free = options.replace || client.cluster().map().collection_named(&saved.name).is_err();
            ensure!(is_free, "the cluster has a collection {:?} already; --replace takes its place", saved.name);
            parts.push((saved, [archive.file(&scan_file(position))?, archive.file(&corrections_file(position))?]));
        }
    }
    parts.sort_by_key(|(saved, _)| saved.beside.is_some());
    Ok(parts)
}

fn load_options(saved: &SavedCollection, replicas: u32, replace: bool, restored: &[String]) -> LoadOptions {
    let mut options = LoadOptions::default();
    options.replace = replace;
    options.beside = saved.beside.clone().filter(|host| restored.contains(host));
    options.collection.crs = Some(saved.crs.clone());
    options.collection.extent = Some(saved.domain);
    options.collection.replicas = Some(replicas);
    options.collection.partition_bytes = saved.partition_bytes;
    // The collection that it replaces has no say, or its expiry could delete what was restored.
    options.collection.keep_changes = Some(saved.retention.keep_changes.unwrap_or_default());
    options.collection.expire_after = Some(saved.retention.expire_after.unwrap_or_default());
    options
}

async fn load(
    client: &Client,
    saved: &SavedCollection,
    mut options: LoadOptions,
    files: [BufReader<File>; 2],
) -> Result<()> {
    options.layout = options.beside.is_none().then(|| saved.layout.parse()).transpose()?;
    let mut load = client.load(&saved.name, options).await?;
    load.set_fields(saved.fields.clone());
    load.set_arrow_types(saved.arrow_types.clone());
    load.set_id_column(saved.id_column.clone());
    load.set_sql_schema(saved.sql.clone());
    load.restore_indexes(saved.indexes.clone());
    let (features, load) = tokio::task::spawn_blocking(|| read(files, &mut load).map(|count| (count, load))).await??;
    ensure!(features == saved.features, "the backup is damaged: it has {features} of {} features", saved.features);
    Ok(load.finish().await.map(drop)?)
}

fn read([scan, mut corrections]: [BufReader<File>; 2], load: &mut Load) -> Result<u64> {
    let listed = next_block(&mut corrections)?.unwrap_or_default();
    let doubtful: Vec<u32> = listed.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let mut features = 0;
    for (mut file, skipped) in [(scan, &doubtful[..]), (corrections, &[])] {
        while let Some(block) = next_block(&mut file)? {
            for record in Records(&block) {
                let record = record?;
                if skipped.binary_search(&bucket(&record.id())).is_err() {
                    let properties = record.properties().collect::<Result<Vec<_>, _>>()?;
                    load.add_checked(&record.id(), record.geometry(), wkb::bounds(record.geometry())?, &properties)?;
                    features += 1;
                }
            }
        }
    }
    Ok(features)
}
