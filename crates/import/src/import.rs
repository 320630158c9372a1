//! Chooses between a bulk load and upserts, and does the bulk load.

use std::path::PathBuf;

use anyhow::{Result, bail};
use meander_catalog::Version;
use meander_client::{Client, ErrorKind, LoadOptions};
use meander_formats::Existing;
use meander_loader::LoadError;

use crate::downloads::Downloads;
use crate::outcome::{Imported, Method, Outcome};
use crate::source::Source;
use crate::{Error, Observer, Options, upsert};

/// Loads files, folders or archives into the collection `name`, which is made if there is none. A file may be a URL
/// that starts with `s3://`, `https://` or `http://`.
pub async fn import(
    client: &Client,
    name: &str,
    mut files: Vec<PathBuf>,
    options: Options,
    observer: &dyn Observer,
) -> Result<Imported, Error> {
    let downloads = Downloads::fetch(&mut files, observer).await;
    let downloads = downloads.map_err(|error| Error::NothingStored(format!("{error:#}")))?;
    let outcome = store(client, name, files, options, &downloads).await;
    let other = |error| Error::NothingStored(downloads.with_origins(format!("{error:#}")));
    outcome.map_err(|error| error.downcast().unwrap_or_else(other))
}

async fn store(
    client: &Client,
    name: &str,
    files: Vec<PathBuf>,
    Options { read: mut options, load, ignore_id_column, if_absent }: Options,
    observer: &dyn Observer,
) -> Result<Imported> {
    let existing = async || {
        client.cluster().refresh(Version(0), None).await?;
        anyhow::Ok(client.cluster().map().collection_named(name).ok().filter(|_| !load.replace).cloned())
    };
    let mut collection = existing().await?;
    if let Some(collection) = &collection {
        upsert::check_options(client, &load, collection, observer)?;
        let has_geometry = !client.cluster().map().table(collection.id.features())?.extent().is_empty();
        options.existing =
            Some(Existing { fields: collection.fields.clone(), crs: collection.crs.clone(), has_geometry });
    }
    let held = client.cluster().map().collection_named(name).ok().and_then(|own| own.id_column.clone());
    match (&options.id, held) {
        (None, Some(held)) if !ignore_id_column => (options.id, options.id_is_remembered) = (Some(held), true),
        (Some(named), Some(held)) if !load.replace && !named.eq_ignore_ascii_case(&held) => {
            observer.notice(&format!("these ids come from {named:?}, but the collection's come from {held:?}"));
        }
        _ => {}
    }
    let mut source = Source::open(files, options, observer).await?;
    loop {
        let outcome = match &collection {
            Some(collection) => upsert::run(client, collection, &load, if_absent, &mut source).await?,
            None => match bulk_load(client, name, load.clone(), &mut source).await {
                // Another load has made the collection meanwhile.
                Err(error) if is_conflict(&error) && !load.replace => {
                    let made = existing().await?.filter(|made| made.crs == source.crs).ok_or(error)?;
                    upsert::check_options(client, &load, &made, observer)?;
                    collection = Some(made);
                    continue;
                }
                outcome => outcome?,
            },
        };
        match outcome {
            Outcome::Stored { features, replaced, method } => {
                source.tell_of_rejects();
                return Ok(Imported { features, replaced, rejected: source.rejected, method });
            }
            Outcome::Repeated(id, ids) => source.settle_repeat(id, ids).await?,
        }
    }
}

fn is_conflict(error: &anyhow::Error) -> bool {
    error.downcast_ref::<meander_client::Error>().is_some_and(|error| error.kind() == ErrorKind::Conflict)
}

async fn bulk_load(client: &Client, name: &str, mut options: LoadOptions, source: &mut Source<'_>) -> Result<Outcome> {
    options.collection.crs = Some(source.crs.clone());
    let mut load = client.load(name, options).await?;
    let (mut load, summary) = source
        .pass("reading", move |input| {
            let summary =
                input.read(|row| anyhow::Ok(load.add_checked(&row.id, row.geometry, row.bounds, row.properties)?))?;
            load.set_fields(input.fields().to_vec());
            Ok((load, summary))
        })
        .await?;

    load.set_id_column(source.id_column(&summary).map(String::from));

    let (observer, progress) = (source.observer, load.progress());
    let storing = load.finish_unless(observer.cancelled());
    match observer.track("storing", || (progress.done(), progress.total()), storing).await {
        Ok(loaded) => Ok(Outcome::Stored { features: loaded.features, replaced: 0, method: Method::Bulk(loaded) }),
        Err(LoadError::Repeated(id)) => Ok(Outcome::Repeated(id, summary.ids)),
        Err(LoadError::Stopped) => bail!("interrupted"),
        Err(failure @ LoadError::InDoubt(_)) => {
            Err(Error::PartlyStored(meander_client::Error::from(failure).to_string()).into())
        }
        Err(failure) => Err(meander_client::Error::from(failure).into()),
    }
}
