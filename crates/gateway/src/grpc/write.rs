//! `WriteService`.

use futures::{Stream, stream};
use meander_catalog::Fault;
use meander_client::{Client, Id, Value, Writes, Written};
use meander_rpc::Inbound;
use meander_wire::{Packet, Payload, v1};

use super::query::to_query;

pub async fn write(client: Client, request: v1::WriteRequest) -> Result<v1::WriteResponse, Fault> {
    let mut writes = Writes::default();
    for feature in &request.put {
        let id = feature.feature_id()?;
        let named = feature.properties.iter().map(|property| match request.fields.get(property.field as usize) {
            Some(name) => Ok((name.as_str(), Value::from(property))),
            None => Err(Fault::invalid(format!(
                "feature {id} refers to field {}, which the request does not name",
                property.field
            ))),
        });
        writes.put(id.borrowed(), &feature.geometry, named.collect::<Result<Vec<_>, _>>()?)?;
    }
    for id in request.delete {
        writes.delete(Id::try_from(id)?);
    }
    let Written { inserted, replaced, deleted, .. } = client.write(&request.collection, &writes).await?;
    Ok(v1::WriteResponse { inserted, replaced, deleted })
}

pub async fn write_stream(
    client: Client,
    requests: Inbound<v1::WriteRequest>,
) -> Result<impl Stream<Item = Result<Packet, Fault>>, Fault> {
    Ok(stream::try_unfold((client, requests), |(client, mut requests)| async move {
        let Some(request) = requests.next().await? else { return Ok(None) };
        Ok(Some((write(client.clone(), request).await?.to_packet()?, (client, requests))))
    }))
}

pub async fn delete(client: Client, request: v1::DeleteRequest) -> Result<v1::WriteResponse, Fault> {
    let deleted = client.delete(&to_query(request.collection, request.selection, None)?).await?;
    Ok(v1::WriteResponse { deleted, ..Default::default() })
}
