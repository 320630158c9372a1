//! `WriteService`'s conditional writes and partial updates.

use meander_catalog::ClusterError;
use meander_feature::{Id, Value};
use meander_router::{Edited, Precondition, Router, Update};
use meander_wire::v1;

use super::query::to_query;
use super::write::to_writes;

pub async fn write_if(router: Router, request: v1::WriteIfRequest) -> Result<v1::EditResponse, ClusterError> {
    let v1::WriteIfRequest { collection, fields, put, delete, precondition } = request;
    let precondition = match precondition.ok_or_else(|| ClusterError::invalid("give if_version or if_absent"))? {
        v1::write_if_request::Precondition::IfVersion(version) => Precondition::Version(version),
        v1::write_if_request::Precondition::IfAbsent(true) => Precondition::Absent,
        v1::write_if_request::Precondition::IfAbsent(false) => Precondition::Present,
    };
    let writes = to_writes(v1::WriteRequest { fields, put, delete, ..Default::default() })?;
    Ok(to_response(router.write_if(&collection, &writes, precondition).await?))
}

pub async fn update(router: Router, request: v1::UpdateRequest) -> Result<v1::EditResponse, ClusterError> {
    let v1::UpdateRequest { collection, ids, selection, fields, set, add, geometry, if_version, idempotency_key } =
        request;
    let name = |property: &v1::Property| {
        let unnamed = || ClusterError::invalid(format!("the request does not name field {}", property.field));
        fields.get(property.field as usize).ok_or_else(unnamed)
    };
    let mut update = geometry.into_iter().fold(Update::default(), |update, wkb| update.geometry(wkb.to_vec()));
    for property in &set {
        update = update.set(name(property)?, Value::from(property));
    }
    for property in &add {
        update = update.add(name(property)?, Value::from(property));
    }
    update = idempotency_key
        .into_iter()
        .fold(if_version.into_iter().fold(update, Update::if_version), Update::idempotency_key);
    let ids = ids.into_iter().map(Id::try_from).collect::<Result<Vec<_>, _>>()?;
    Ok(to_response(match (&ids[..], selection) {
        ([], selection) => router.update_where(&to_query(collection, selection, None)?, &update).await?,
        (ids, None) => router.update(&collection, ids, &update).await?,
        _ => return Err(ClusterError::invalid("give only one of ids and selection")),
    }))
}

fn to_response(Edited { inserted, updated, deleted, versions, .. }: Edited) -> v1::EditResponse {
    let versions = versions.into_iter().map(|(id, version)| v1::FeatureVersion { id: Some(id.into()), version });
    v1::EditResponse { inserted, updated, deleted, versions: versions.collect() }
}
