//! Restoring a backup: each collection is bulk-loaded afresh, so it fits whatever nodes there are.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use meander_client::{Client, Load, LoadOptions};
use meander_feature::Records;
use meander_geometry::wkb;

use crate::archive::{Archive, Increment};
use crate::location::Location;
use crate::manifest::{Manifest, SavedCollection};
use crate::{Error, Summary, contents, names};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Empty: all of them.
    pub collections: Vec<String>,
    /// Absent: as many as there were, if there are enough nodes.
    pub replicas: Option<u32>,
    /// Takes the place of collections that have the same names.
    pub replace: bool,
    /// The state to go back to, as [`Summary::increment`] numbers them. Absent: the newest.
    pub increment: Option<u32>,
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

/// Checks every file of the backup, and then loads one collection after another. Each appears whole or not at all.
pub async fn restore(
    client: &Client,
    folder: &Path,
    options: &RestoreOptions,
    mut on_event: impl FnMut(RestoreEvent<'_>),
) -> Result<Summary, Error> {
    let untouched = |error| Error::NothingRestored(format!("{error:#}"));
    let archive = open(folder, options.increment).await.map_err(untouched)?;
    let Increment { number, manifest, .. } = last(&archive, options.increment).map_err(untouched)?;
    let chosen = choose(client, options, manifest).map_err(untouched)?;
    archive.verify().await.map_err(untouched)?;
    let summary = manifest.summary(*number, 0, chosen.iter().copied());
    let mut restored = Vec::new();
    for saved in chosen {
        let collection = saved.name.as_str();
        let nodes = client.cluster().map().nodes().filter(|node| node.receives()).count().max(1) as u32;
        if options.replicas.is_none() && nodes < saved.replicas {
            on_event(RestoreEvent::FewerReplicas { collection, had: saved.replicas, gets: nodes });
        }
        let replicas = options.replicas.unwrap_or(saved.replicas.min(nodes));
        if let Err(error) =
            load(client, saved, load_options(saved, replicas, options.replace, &restored), &archive).await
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

async fn open(folder: &Path, increment: Option<u32>) -> Result<Archive> {
    let location = Location::at(folder)?;
    ensure!(matches!(location, Location::Bucket(_)) || folder.is_dir(), "there is no folder {}", folder.display());
    Archive::list(location).await?.read_increments(increment).await
}

fn last(archive: &Archive, wanted: Option<u32>) -> Result<&Increment> {
    let (last, shown) = (archive.increments.last(), archive.location.show(""));
    match wanted {
        Some(wanted) => {
            last.filter(|own| own.number == wanted).with_context(|| format!("{shown} has no increment {wanted}"))
        }
        None => last.with_context(|| format!("{shown} is not a finished backup: it has no {}", names::sums_file(0))),
    }
}

/// A collection comes after the one that it lies beside.
fn choose<'a>(client: &Client, options: &RestoreOptions, manifest: &'a Manifest) -> Result<Vec<&'a SavedCollection>> {
    if let Some(name) =
        options.collections.iter().find(|name| manifest.collections.iter().all(|own| own.name != **name))
    {
        bail!("the backup has no collection {name:?}");
    }
    let mut chosen = Vec::new();
    for saved in &manifest.collections {
        if options.collections.is_empty() || options.collections.contains(&saved.name) {
            let is_free = options.replace || client.cluster().map().collection_named(&saved.name).is_err();
            ensure!(is_free, "the cluster has a collection {:?} already; --replace takes its place", saved.name);
            chosen.push(saved);
        }
    }
    chosen.sort_by_key(|saved| saved.beside.is_some());
    Ok(chosen)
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

async fn load(client: &Client, saved: &SavedCollection, mut options: LoadOptions, archive: &Archive) -> Result<()> {
    options.layout = options.beside.is_none().then(|| saved.layout.parse()).transpose()?;
    let mut load = client.load(&saved.name, options).await?;
    load.set_fields(saved.fields.clone());
    load.set_arrow_types(saved.arrow_types.clone());
    load.set_id_column(saved.id_column.clone());
    load.set_sql_schema(saved.sql.clone());
    load.restore_indexes(saved.indexes.clone());
    let add = |load, records: Vec<u8>| async { tokio::task::spawn_blocking(move || add(load, &records)).await? };
    Ok(contents::read(archive, &saved.name, load, add).await?.finish().await.map(drop)?)
}

fn add(mut load: Load, records: &[u8]) -> Result<Load> {
    for record in Records(records) {
        let record = record?;
        let properties = record.properties().collect::<Result<Vec<_>, _>>()?;
        load.add_checked(&record.id(), record.geometry(), wkb::bounds(record.geometry())?, &properties)?;
    }
    Ok(load)
}
