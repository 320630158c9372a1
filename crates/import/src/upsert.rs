//! A load into a collection that exists: one pass checks every row and sorts it for an append, and a second writes those
//! that the append did not store.

use std::collections::HashSet;

use anyhow::{Result, anyhow, bail};
use futures::future::OptionFuture;
use futures::{StreamExt, TryStreamExt, stream};
use meander_catalog::humanize::{self, counted, number};
use meander_catalog::{Collection, Indexes};
use meander_client::{Alteration, Client, Field, FieldType, LoadOptions, Query, Writes, Written};
use meander_formats::{Ids, Input, Summary};
use meander_loader::{Append, Appended, DuplicateIds, LoadError};
use tokio::sync::mpsc;

use crate::duplicate_check::Sample;
use crate::outcome::{Method, Outcome};
use crate::source::Source;
use crate::{Error, Observer};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;
/// Batches under way at once, so that nodes work while others wait for their disks.
const IN_FLIGHT: usize = 4;

/// Refuses what is chosen when a collection is made, and is not as it was chosen.
pub(super) fn check_options(
    client: &Client,
    options: &LoadOptions,
    collection: &Collection,
    observer: &dyn Observer,
) -> Result<()> {
    let map = client.cluster().map();
    let host = collection.beside.and_then(|id| map.collection(id).ok());
    let is_host = |name: &String| {
        map.collection_named(name)
            .is_ok_and(|named| host.is_some_and(|host| [Some(named.id), named.beside].contains(&Some(host.id))))
    };
    if options.placement.is_some() {
        observer.notice("--placement is for a new collection; these features join the partitions that there are");
    }
    let contradiction = if options.collection.replicas.is_some_and(|replicas| replicas != collection.replicas) {
        Some(("--replicas", counted(collection.replicas.into(), "replica")))
    } else if options.collection.partition_bytes.is_some()
        && options.collection.partition_bytes != collection.partition_bytes
    {
        let size = collection.partition_bytes.map_or("the default size".into(), humanize::size);
        Some(("--partition-bytes", format!("partitions of {size}")))
    } else if options.layout.is_some_and(|method| method != collection.layout.method()) {
        Some(("--layout", format!("the layout {}", collection.layout.name())))
    } else if options.beside.as_ref().is_some_and(|name| !is_host(name)) {
        Some(("--beside", host.map_or("nodes of its own".into(), |host| format!("the nodes of {:?}", host.name))))
    } else {
        None
    };
    let Some((flag, held)) = contradiction else { return Ok(()) };
    bail!(
        "{flag} does not match {:?}, which has {held}\n  Leave it out, or make the collection anew with --replace.",
        collection.name
    )
}

pub(super) async fn run(
    client: &Client,
    collection: &Collection,
    load: &LoadOptions,
    if_absent: bool,
    source: &mut Source<'_>,
) -> Result<Outcome> {
    let indexes = &Indexes::new(load.collection.indexes.clone(), load.collection.time.clone());
    let (router, held) = (client.router().clone(), collection.clone());
    let check = move |input: &mut Input| check(Append::begin(&router, &held), input);
    let (Checked { repeated, fields, sample, append }, summary) = source.pass("checking", check).await?;
    meander_loader::check_indexes(indexes, &collection.fields_with(&fields)?.0)?;
    if let Some(id) = repeated {
        return Ok(Outcome::Repeated(id, summary.ids));
    }

    if !load.collection.retention().is_empty() {
        client.alter(&collection.name, Alteration::default().retention(load.collection.retention())).await?;
    }
    let is_copy = sample.is_held_under_other_ids(client, collection, &fields).await;
    let lacking = lacking(collection, &fields);
    if let Some(name) = source.id_column(&summary) {
        meander_loader::remember_id_column(client.router(), collection, name).await?;
    }

    meander_rpc::failpoint("append.checked").await;
    let append = append.filter(|_| load.collection.retention().is_empty());
    let appended = try_append(append, &fields, source.observer).await?;
    let (queue, mut batches) = mpsc::channel(1);
    let (mut rows, mut written) = (appended.as_ref().map_or(0, |own| own.features), Written::default());
    let (is_in_order, is_done) = (appended.is_none(), appended.is_some() && rows == summary.rows);
    written.inserted = rows;
    let write = async |writes: Writes| {
        let mut done = Written::default();
        match if_absent {
            true => done.inserted = client.router().insert_into(collection, &writes).await?,
            false => done = client.router().write_into(collection, &writes).await?,
        }
        Ok::<_, meander_client::Error>((writes.len(), done))
    };
    let writing = stream::poll_fn(|context| batches.poll_recv(context)).map(write).buffered(IN_FLIGHT);
    let writing = writing.err_into().try_for_each(|(count, done)| {
        rows += count as u64;
        written += done;
        std::future::ready(Ok(()))
    });
    let write_rest = move |input: &mut Input| Ok(((), batch(input, &fields, appended.as_ref(), &queue)?));
    let reading = async {
        let write_rest = Some(write_rest).filter(|_| !is_done);
        OptionFuture::from(write_rest.map(|pass| source.pass("writing", pass))).await.transpose()
    };
    let total = counted(summary.rows, "feature");
    match tokio::try_join!(writing, reading) {
        Ok(_) => {
            add_indexes(client, collection, indexes, source.observer).await?;
            let features = if if_absent { written.inserted } else { summary.rows };
            if features < summary.rows {
                let known = counted(summary.rows - features, "feature");
                source.observer.notice(&format!("passed over {known}, since their ids are taken"));
            }
            let (replaced, added) = (written.replaced, features.saturating_sub(written.replaced));
            let held = client.count(&Query::new(&collection.name)).await.ok().map(|held| held.features);
            let has_doubled = summary.ids == Ids::Generated && replaced == 0 && added > 1 && held == Some(2 * added);
            if is_copy || has_doubled {
                source.observer.notice(&format!(
                    "{:?} seems to have had these features already, under other ids, and so to be doubled. \
                     To keep one of each, load them again with --replace --id COLUMN",
                    collection.name
                ));
            }
            if replaced > 0 && !lacking.is_empty() {
                let replaced = counted(replaced, "replaced feature");
                source.observer.notice(&format!(
                    "these properties are not in the file, and are now blank in {replaced}: {lacking}"
                ));
            }
            Ok(Outcome::Stored { features, replaced, method: Method::Upsert { total: held } })
        }
        Err(error) if client.cluster().map().collection(collection.id).is_err() => Err(error),
        Err(error) => Err(Error::PartlyStored(format!(
            "{error:#}\n  {} {} of {total} were stored, and some later ones may have been. \
             Running the same command again duplicates nothing.",
            if is_in_order { "The first" } else { "At least" },
            number(rows),
        ))
        .into()),
    }
}

/// Ordinary writes can do all that it fails to do, even if it has in fact been done.
async fn try_append(append: Option<Append>, fields: &[Field], observer: &dyn Observer) -> Result<Option<Appended>> {
    let Some(append) = append else { return Ok(None) };
    let progress = append.progress();
    let storing = append.finish(fields, observer.cancelled());
    match observer.track("storing", || (progress.done(), progress.total()), storing).await {
        Ok(appended) => Ok(appended),
        Err(LoadError::Stopped) => bail!("interrupted"),
        Err(failure) => {
            let cause = meander_client::Error::from(failure);
            observer.notice(&format!("writing in batches, which is slower than storing whole files: {cause}"));
            Ok(None)
        }
    }
}

async fn add_indexes(
    client: &Client,
    collection: &Collection,
    indexes: &Indexes,
    observer: &dyn Observer,
) -> Result<(), Error> {
    for property in &indexes.properties {
        let added = async {
            client.router().start_index(&collection.name, property, indexes.time.as_ref() == Some(property)).await?;
            client
                .router()
                .await_index(&collection.name, property, |done| {
                    observer.progress("indexing", (done * 1e3) as u64, 1000)
                })
                .await
        };
        added.await.map_err(|error| Error::PartlyStored(format!("{error}\n  All of the features were stored.")))?;
    }
    Ok(())
}

/// Lists the collection's fields that are not among `fields`.
fn lacking(collection: &Collection, fields: &[Field]) -> String {
    const SHOWN: usize = 20;
    let present: HashSet<&str> = fields.iter().map(|field| &*field.name).collect();
    let absent =
        collection.fields.iter().filter(|own| own.field_type != FieldType::Null && !present.contains(&*own.name));
    let mut names: Vec<_> = absent.map(|field| format!("{:?}", field.name)).collect();
    if let more @ 1.. = names.len().saturating_sub(SHOWN) {
        names.splice(SHOWN.., [format!("and {more} more")]);
    }
    names.join(", ")
}

struct Checked {
    /// An id that comes twice, if one does.
    repeated: Option<meander_client::Id<'static>>,
    fields: Vec<Field>,
    sample: Sample,
    append: Option<Append>,
}

fn check(mut append: Option<Append>, input: &mut Input) -> Result<(Checked, Summary)> {
    let (mut duplicates, mut sample) = (DuplicateIds::default(), Sample::default());
    let summary = input.read(|row| {
        sample.see(&row);
        append.take_if(|own| own.add(&row.id, row.geometry, row.bounds, row.properties).is_err());
        anyhow::Ok(duplicates.push(&row.id)?)
    })?;
    let repeated = if summary.ids == Ids::Generated { None } else { duplicates.find()? };
    Ok((Checked { repeated, fields: input.fields().to_vec(), sample, append }, summary))
}

fn batch(
    input: &mut Input,
    fields: &[Field],
    appended: Option<&Appended>,
    queue: &mpsc::Sender<Writes>,
) -> Result<Summary> {
    let fresh = || Writes::with_fields(fields.to_vec());
    let send = |writes: Writes| queue.blocking_send(writes).map_err(|_| anyhow!("writing has stopped"));
    let mut writes = fresh();
    let summary = input.read(|row| {
        if appended.is_none_or(|own| own.lacks(&row.id)) {
            writes.put_checked(&row.id, row.geometry, row.properties)?;
        }
        if writes.len() >= BATCH_ROWS || writes.bytes() >= BATCH_BYTES {
            send(std::mem::replace(&mut writes, fresh()))?;
        }
        anyhow::Ok(())
    })?;
    if !writes.is_empty() {
        send(writes)?;
    }
    Ok(summary)
}
