//! `ChangeService`'s streams. The leader answers its other calls.

use std::time::SystemTime;

use futures::{Stream, StreamExt};
use meander_catalog::ClusterError;
use meander_feature::{Id, Record};
use meander_router::{Change, Changes, Router, Watch, ZoneEvent};
use meander_wire::v1;
use prost::Message;

type Reply = Result<v1::WatchResponse, ClusterError>;

pub async fn watch(router: Router, request: v1::WatchRequest) -> Result<impl Stream<Item = Reply>, ClusterError> {
    Ok(replies(router.watch(&Watch::from_request(request)?).await?))
}

pub async fn history(router: Router, request: v1::HistoryRequest) -> Result<impl Stream<Item = Reply>, ClusterError> {
    Ok(replies(router.history(&request.collection, Id::try_from(request.id.unwrap_or_default())?).await?))
}

fn replies(changes: Changes) -> impl Stream<Item = Reply> {
    let mut told = None;
    changes.into_stream().map(move |batch| {
        let batch = batch?;
        let mut reply = v1::WatchResponse { cursor: batch.cursor().to_string(), ..Default::default() };
        if told.replace(batch.collection().stamp) != told {
            reply.fields = batch.fields().iter().map(Into::into).collect();
        }
        for change in batch.iter() {
            let change = change?;
            let (kind, zone) = match change.event() {
                Some(ZoneEvent::Enter(zone)) => (v1::ZoneEventKind::Enter, zone),
                Some(ZoneEvent::Exit(zone)) => (v1::ZoneEventKind::Exit, zone),
                None => {
                    reply.changes.push(to_change(&change)?);
                    continue;
                }
            };
            reply.events.push(v1::ZoneEvent {
                kind: kind.into(),
                zone: Some(zone.clone().into()),
                change: Some(to_change(&change)?),
            });
        }
        Ok(reply)
    })
}

fn to_change(change: &Change<'_>) -> Result<v1::Change, ClusterError> {
    // A record is a feature with the tag of its parent's field before it.
    let feature = |record: &Option<Record<'_>>| {
        let decoded = record.as_ref().map(|record| v1::Feature::decode_length_delimited(&record.bytes()[1..]));
        decoded.transpose().map_err(ClusterError::internal)
    };
    Ok(v1::Change {
        kind: change.kind() as i32,
        id: Some(change.id().into_owned().into()),
        version: change.version(),
        time_micros: change.time().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64,
        before: feature(&change.logged().before)?,
        after: feature(&change.logged().after)?,
    })
}
