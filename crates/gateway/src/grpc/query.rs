//! `QueryService`. Features pass through as the bytes that the nodes stored.

use futures::{Stream, stream};
use meander_catalog::Fault;
use meander_client::{Client, Field, Id, Query, Shortfall};
use meander_space::Records;
use meander_wire::{Packet, v1};
use prost::Message;

/// About the most bytes of features in one answer to a get; generated clients refuse messages over 4 MiB.
const MESSAGE_BYTES: usize = 1 << 20;

pub fn to_query(collection: String, selection: Option<v1::Selection>, tolerance: Option<v1::Tolerance>) -> Query {
    let v1::Tolerance { allow_partial, allow_stale } = tolerance.unwrap_or_default();
    Query::new(collection)
        .selection(selection.unwrap_or_default().into())
        .allow_partial(allow_partial)
        .allow_stale(allow_stale)
}

pub fn to_shortfall(shortfall: &Shortfall) -> Option<v1::Shortfall> {
    let marked = v1::Shortfall { missing_partitions: shortfall.missing_partitions.clone(), stale: shortfall.stale };
    (*shortfall != Shortfall::default()).then_some(marked)
}

/// The rest of a `QueryResponse`, to go before its features.
fn head(fields: &[Field], shortfall: Option<v1::Shortfall>) -> Vec<u8> {
    v1::QueryResponse { fields: fields.iter().map(Into::into).collect(), shortfall, ..Default::default() }
        .encode_to_vec()
}

pub async fn query(
    client: Client,
    request: v1::QueryRequest,
) -> Result<impl Stream<Item = Result<Packet, Fault>>, Fault> {
    let features =
        client.query(&to_query(request.collection, request.selection, request.tolerance).limit(request.limit)).await?;
    Ok(stream::try_unfold(Some((features, None)), |state| async move {
        let Some((mut features, told)) = state else { return Ok(None) };
        let Some(batch) = features.next().await? else {
            let head = head(if told.is_none() { features.fields() } else { &[] }, to_shortfall(features.shortfall()));
            return Ok((!head.is_empty()).then(|| (Packet { head, ..Packet::default() }, None)));
        };
        let stamp = Some(batch.collection().stamp);
        let head = if told == stamp { Vec::new() } else { head(batch.fields(), None) };
        Ok(Some((Packet { head, tail: batch.records().clone() }, Some((features, stamp)))))
    }))
}

pub async fn count(client: Client, request: v1::CountRequest) -> Result<v1::CountResponse, Fault> {
    let count = client.count(&to_query(request.collection, request.selection, request.tolerance)).await?;
    Ok(v1::CountResponse { count: count.features, shortfall: to_shortfall(&count.shortfall) })
}

pub async fn get(client: Client, request: v1::GetRequest) -> Result<impl Stream<Item = Result<Packet, Fault>>, Fault> {
    let ids = request.ids.into_iter().map(Id::try_from).collect::<Result<Vec<_>, _>>()?;
    let batch = client.get(&request.collection, &ids).await?;
    let mut packets = vec![Packet { head: head(batch.fields(), None), ..Packet::default() }];
    let (mut start, mut end) = (0, 0);
    for record in Records(batch.records()) {
        let length = record?.bytes().len();
        if end > start && end - start + length > MESSAGE_BYTES {
            packets.push(Packet::default());
            start = end;
        }
        end += length;
        packets.last_mut().into_iter().for_each(|packet| packet.tail = batch.records().slice(start..end));
    }
    Ok(stream::iter(packets.into_iter().map(Ok)))
}
