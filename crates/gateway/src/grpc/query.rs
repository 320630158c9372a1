//! `QueryService`. Features pass through as the records that the router gives.

use futures::{Stream, stream};
use meander_catalog::ClusterError;
use meander_feature::{Field, Id, Records};
use meander_query::SortKey;
use meander_router::{Contribution, Query, Router, Shortfall};
use meander_wire::{Packet, v1};
use prost::Message;

/// About the most bytes in a message that is put together here; generated clients refuse messages over 4 MiB.
pub const MESSAGE_BYTES: usize = 1 << 20;

pub fn to_query(
    collection: String,
    selection: Option<v1::Selection>,
    tolerance: Option<v1::Tolerance>,
) -> Result<Query, ClusterError> {
    let v1::Tolerance { allow_partial, allow_stale } = tolerance.unwrap_or_default();
    let query = Query::new(collection).selection(selection.unwrap_or_default().try_into()?);
    Ok(query.allow_partial(allow_partial).allow_stale(allow_stale))
}

pub fn to_shortfall(shortfall: &Shortfall) -> Option<v1::Shortfall> {
    let marked = v1::Shortfall { missing_partitions: shortfall.missing_partitions.clone(), stale: shortfall.stale };
    (*shortfall != Shortfall::default()).then_some(marked)
}

fn to_contribution(
    Contribution { node, partitions, features, bytes, time, examined, indexes, .. }: Contribution,
) -> v1::Contribution {
    v1::Contribution {
        node,
        partitions,
        examined,
        features,
        bytes,
        seconds: time.as_secs_f64(),
        indexes: indexes.into_iter().collect(),
    }
}

/// The rest of a `QueryResponse`, to go before its features.
fn head(fields: &[Field], rest: v1::QueryResponse) -> Vec<u8> {
    v1::QueryResponse { fields: fields.iter().map(Into::into).collect(), ..rest }.encode_to_vec()
}

pub async fn query(
    router: Router,
    request: v1::QueryRequest,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let query = to_query(request.collection, request.selection, request.tolerance)?;
    let mut query = query.limit(request.limit).projection(request.projection.unwrap_or_default().into());
    if let Some(v1::Nearest { x, y, k }) = request.nearest {
        query = query.nearest([x, y], k);
    }
    query = query.order_by(request.order_by.into_iter().map(|key| SortKey::new(key.property, key.descending)));
    let (paged, explain) = (request.cursor.is_some(), request.explain);
    if let Some(cursor) = request.cursor {
        query = query.page(request.limit, (!cursor.is_empty()).then(|| cursor.parse()).transpose()?);
    }
    Ok(stream::try_unfold(Some((router.query(&query).await?, None)), move |state| async move {
        let Some((mut features, told)) = state else { return Ok(None) };
        let Some(batch) = features.next().await? else {
            let cursor = paged.then(|| features.cursor()).flatten().map(|cursor| cursor.to_string());
            let contributions =
                if explain { features.contributions().into_iter().map(to_contribution).collect() } else { Vec::new() };
            let last = v1::QueryResponse {
                cursor,
                contributions,
                shortfall: to_shortfall(features.shortfall()),
                ..Default::default()
            };
            let head = head(if told.is_none() { features.fields() } else { &[] }, last);
            return Ok((!head.is_empty()).then(|| (Packet { head, ..Packet::default() }, None)));
        };
        let stamp = Some(batch.collection().stamp);
        let rest = v1::QueryResponse { distances: batch.distances().to_vec(), ..Default::default() };
        let head = head(if told == stamp { &[] } else { batch.fields() }, rest);
        Ok(Some((Packet { head, tail: batch.records()?.clone() }, Some((features, stamp)))))
    }))
}

pub async fn count(router: Router, request: v1::CountRequest) -> Result<v1::CountResponse, ClusterError> {
    let count = router.count(&to_query(request.collection, request.selection, request.tolerance)?).await?;
    Ok(v1::CountResponse { count: count.features, shortfall: to_shortfall(&count.shortfall) })
}

pub async fn get(
    router: Router,
    request: v1::GetRequest,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let ids = request.ids.into_iter().map(Id::try_from).collect::<Result<Vec<_>, _>>()?;
    let batch = match request.with_versions {
        true => router.get_with_versions(&request.collection, &ids).await?,
        false => router.get(&request.collection, &ids).await?,
    };
    let mut packets = vec![Packet { head: head(batch.fields(), Default::default()), ..Packet::default() }];
    let (mut start, mut end) = (0, 0);
    let records = batch.records()?;
    for (at, record) in Records(records).enumerate() {
        let length = record?.bytes().len();
        if end > start && end - start + length > MESSAGE_BYTES {
            packets.push(Packet::default());
            start = end;
        }
        end += length;
        let Some(packet) = packets.last_mut() else { continue };
        packet.tail = records.slice(start..end);
        if let Some(version) = batch.versions().get(at) {
            packet
                .head
                .extend(v1::QueryResponse { versions: vec![version.clone()], ..Default::default() }.encode_to_vec());
        }
    }
    Ok(stream::iter(packets.into_iter().map(Ok)))
}
