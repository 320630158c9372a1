//! The change feed: the nodes' logs, merged by time, and perhaps joined with a collection of zones.

pub mod change;
pub mod cursor;
pub mod hooks;
mod logs;
pub mod watch;
pub mod zones;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use meander_catalog::{ClusterError, Collection, LoggedChange, Map, Version};
use meander_feature::{Id, Position};
use meander_query::Matcher;

use self::change::{ChangeBatch, Item};
use self::cursor::ChangeCursor;
use self::logs::Logs;
use self::watch::{Start, Watch};
use self::zones::ZoneIndex;
use crate::{Error, Router};

/// A batch ends once it has so many changes or events, or about so many bytes of features.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
/// The longest that a reader goes without a batch, even if that only repeats its cursor.
const HEARTBEAT: Duration = Duration::from_millis(700);

/// A collection's changes, or its zone events. Nothing is fetched until it is asked for, so it may be read slowly.
pub struct Changes {
    batches: BoxStream<'static, Result<ChangeBatch, Error>>,
    /// An empty batch with the last cursor.
    last: ChangeBatch,
    has_begun: bool,
}

impl Changes {
    /// The next batch, which may be empty: the first one is, and one comes at least every second. Only a watch that is
    /// [until now](Watch::until_now) ends. After an error, go on with a new watch from the last cursor.
    pub async fn next(&mut self) -> Result<Option<ChangeBatch>, Error> {
        if !std::mem::replace(&mut self.has_begun, true) {
            return Ok(Some(self.last.clone()));
        }
        let Ok(batch) = tokio::time::timeout(HEARTBEAT, self.batches.next()).await else {
            return Ok(Some(self.last.clone()));
        };
        Ok(batch.transpose()?.inspect(|batch| self.last = ChangeBatch::new(batch.collection().clone(), batch.cursor())))
    }

    #[doc(hidden)]
    pub fn into_stream(self) -> impl Stream<Item = Result<ChangeBatch, Error>> + Send {
        stream::try_unfold(self, |mut changes| async move { Ok(changes.next().await?.map(|batch| (batch, changes))) })
    }
}

impl Router {
    /// Starts to read changes. When it returns, every write that begins from then on is among them.
    pub async fn watch(&self, watch: &Watch) -> Result<Changes, Error> {
        let logs = self.open_logs(watch).await?;
        let zones = match &watch.zones {
            Some(name) => Some(ZoneIndex::open(self, name, &logs.collection).await?),
            None => None,
        };
        let (cursor, runs, items) = (logs.cursor, VecDeque::new(), VecDeque::new());
        let reader = Reader { logs, zones, cursor, runs, items };
        let last = reader.empty_batch();
        let next = |mut reader: Reader| async move { Ok(reader.next().await?.map(|batch| (batch, reader))) };
        Ok(Changes { batches: stream::try_unfold(reader, next).boxed(), last, has_begun: false })
    }

    /// The kept changes of one id, oldest first.
    pub async fn history(&self, collection: &str, id: Id<'_>) -> Result<Changes, Error> {
        let watch = Watch::new(collection).from(Start::Oldest).until_now(true);
        self.watch(&Watch { id: Some(id.into_owned()), ..watch }).await
    }

    /// Checks a watch, and gives the cursor at which it would start. No feature is read.
    #[doc(hidden)]
    pub async fn start_of(&self, watch: &Watch) -> Result<ChangeCursor, Error> {
        let logs = self.open_logs(watch).await?;
        if let Some(name) = &watch.zones {
            zones::check(&self.cluster.collection(name).await?.1, &logs.collection)?;
        }
        Ok(logs.cursor_at(logs.cursor))
    }

    async fn open_logs(&self, watch: &Watch) -> Result<Logs, Error> {
        self.cluster.refresh(Version(0), None).await.ok();
        let (_, collection) = match (self.cluster.collection(&watch.collection).await, &watch.start) {
            (Ok((map, collection)), Start::After(cursor)) if cursor.collection != collection.id => {
                return Err(match cursor.cluster == map.cluster && map.collection(cursor.collection).is_err() {
                    true => logs::replaced(&watch.collection),
                    false => ClusterError::invalid(format!("the cursor is not one of {:?}", watch.collection)),
                }
                .into());
            }
            (found, _) => found?,
        };
        let check = |map: Arc<Map>| {
            let collection = map.collection(collection.id).map_err(|_| logs::replaced(&watch.collection))?.clone();
            collection.log_start()?;
            check_selection(watch, &collection).map(|()| (map, collection))
        };
        let lack = || format!("does not allow this watch of {:?}", watch.collection);
        let (map, collection) = self.cluster.confirm_refusal(check, lack).await?;
        Ok(Logs::open(self.cluster.clone(), map, collection, watch).await?)
    }
}

/// A collection that has no fields yet cannot tell a misspelt name, and its filter is checked with its first change.
fn check_selection(watch: &Watch, collection: &Collection) -> Result<(), ClusterError> {
    let mut selection = watch.selection.clone();
    selection.filter.take_if(|_| collection.fields.is_empty());
    Matcher::new(&selection, &collection.crs, &collection.fields).map(drop).map_err(ClusterError::invalid)
}

struct Reader {
    logs: Logs,
    zones: Option<ZoneIndex>,
    /// All up to this time has been handed out.
    cursor: Position,
    /// What has been fetched: changes by their time, and before those the items that have been made of some.
    runs: VecDeque<(Position, Bytes)>,
    items: VecDeque<(Position, Item)>,
}

impl Reader {
    fn empty_batch(&self) -> ChangeBatch {
        ChangeBatch::new(self.logs.collection.clone(), self.logs.cursor_at(self.cursor))
    }

    async fn next(&mut self) -> Result<Option<ChangeBatch>, Error> {
        if self.runs.is_empty() && self.items.is_empty() {
            let Some(runs) = self.logs.next().await? else { return Ok(None) };
            if let Some(zones) = self.zones.as_mut().filter(|_| !runs.is_empty()) {
                zones.refresh(&self.logs.collection).await?;
            }
            self.runs = runs.into();
        }
        let (mut items, mut bytes) = (Vec::new(), 0);
        while items.len() < BATCH_ITEMS && bytes < BATCH_BYTES {
            let Some((time, item)) = self.items.pop_front() else { if self.take_change()? { continue } else { break } };
            bytes += item.change.len();
            items.push(item);
            if self.next_time().is_some_and(|next| next > time) {
                self.cursor = time;
            }
        }
        if self.next_time().is_none() {
            self.cursor = self.logs.cursor;
        }
        Ok(Some(self.empty_batch().with(items)))
    }

    fn next_time(&self) -> Option<Position> {
        self.items.front().map(|(time, _)| *time).or(self.runs.front().map(|(time, _)| *time))
    }

    /// Makes the next change's items, and says whether there was one.
    fn take_change(&mut self) -> Result<bool, Error> {
        let Some((time, run)) = self.runs.front_mut() else { return Ok(false) };
        let change = LoggedChange::take(&mut &run[..])?;
        let (length, events) =
            (change.bytes.len(), self.zones.as_mut().map(|zones| zones.events(&change)).transpose()?);
        let change = run.split_to(length);
        match events {
            None => self.items.push_back((*time, Item { change, event: None })),
            Some(events) => {
                let item = |event| (*time, Item { change: change.clone(), event: Some(event) });
                self.items.extend(events.into_iter().map(item));
            }
        }
        self.runs.pop_front_if(|(_, run)| run.is_empty());
        Ok(true)
    }
}
