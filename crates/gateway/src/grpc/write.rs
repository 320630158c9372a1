//! `WriteService`.

use std::collections::HashMap;

use futures::{Stream, stream};
use meander_catalog::ClusterError;
use meander_feature::{Id, Value};
use meander_geometry::Crs;
use meander_router::{Router, Writes, Written};
use meander_rpc::Inbound;
use meander_wire::{Packet, Payload, v1};

use super::query::to_query;

pub async fn write(router: Router, request: v1::WriteRequest) -> Result<v1::WriteResponse, ClusterError> {
    let name = request.collection.clone();
    Ok(to_response(router.write(&name, &to_writes(request)?).await?))
}

fn to_response(Written { inserted, replaced, deleted, .. }: Written) -> v1::WriteResponse {
    v1::WriteResponse { inserted, replaced, deleted }
}

pub fn to_writes(request: v1::WriteRequest) -> Result<Writes, ClusterError> {
    let mut writes = Writes::default();
    for feature in &request.put {
        let id = feature.feature_id()?;
        let named = feature.properties.iter().map(|property| match request.fields.get(property.field as usize) {
            Some(name) => Ok((name.as_str(), Value::from(property))),
            None => Err(ClusterError::invalid(format!(
                "feature {id} refers to field {}, which the request does not name",
                property.field
            ))),
        });
        writes.put(id.borrowed(), &feature.geometry, named.collect::<Result<Vec<_>, _>>()?)?;
    }
    for id in request.delete {
        writes.delete(Id::try_from(id)?);
    }
    Ok(writes)
}

/// A stream goes on into a collection that replaces its own, unless that has another CRS.
pub async fn write_stream(
    router: Router,
    requests: Inbound<v1::WriteRequest>,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let first_seen = HashMap::<String, Crs>::new();
    Ok(stream::try_unfold((router, requests, first_seen), |(router, mut requests, mut first_seen)| async move {
        let Some(request) = requests.next().await? else { return Ok(None) };
        let (name, writes) = (request.collection.clone(), to_writes(request)?);
        let written = loop {
            let (_, collection) = router.cluster().collection(&name).await?;
            if *first_seen.entry(name.clone()).or_insert_with(|| collection.crs.clone()) != collection.crs {
                return Err(ClusterError::conflict(format!("{name:?} was replaced by a collection in another CRS")));
            }
            match router.write_into(&collection, &writes).await {
                Err(_) if router.cluster().map().admit_names(collection.altered, collection.id).is_err() => {}
                outcome => break outcome?,
            }
        };
        Ok(Some((to_response(written).to_packet()?, (router, requests, first_seen))))
    }))
}

pub async fn delete(router: Router, request: v1::DeleteRequest) -> Result<v1::WriteResponse, ClusterError> {
    let deleted = router.delete(&to_query(request.collection, request.selection, None)?).await?;
    Ok(v1::WriteResponse { deleted, ..Default::default() })
}
