//! Conditional writes and partial updates. Each id is locked from the test of its feature to the end of its write, which
//! then takes the steps of any other.

use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{ClusterError, Collection, EditStatus, Revision};
use meander_feature::{Malformed, Record, Records, Value};
use meander_query::{Matcher, Projector};
use meander_wire::internal::{EditGuard, EditOutcome, EditRequest, EditResponse, EditTarget, Patch};

use super::copies::Put;
use super::session::Session;
use super::steps::{self, Cause, KeyChange};
use super::upsert;
use super::versions;
use crate::read::request::matcher;
use crate::state::Node;

/// About the most bytes of features that one request reads and makes. Its other targets are left to the next.
const MOST_BYTES: usize = 8 << 20;
/// What each of those features counts for among the writes under way, since its size is not known yet.
const USUAL_BYTES: usize = 2 << 10;

pub async fn edit(node: Arc<Node>, request: EditRequest) -> Result<EditResponse, ClusterError> {
    versions::check_count(request.targets.len())?;
    node.map_at(request.version).await?;
    // A write by filter tests no version and tells none, unless it must not be repeated.
    if request.edit.is_some() || !matches!(request.guard, EditGuard::Matches(_)) {
        versions::keep(&node, request.version, request.collection).await?;
    }
    let own = node.clone();
    upsert::see_through(&node, request.records.len() + request.targets.len() * USUAL_BYTES, async move {
        let ids = request.targets.iter().map(|target| target.id.clone()).collect();
        let (session, places) = upsert::open(own, request.collection, ids, request.version, request.attempt).await?;
        let reads_features = request.patch.is_some() || matches!(request.guard, EditGuard::Matches(_));
        let features = match reads_features {
            true => {
                session
                    .features(&Vec::from_iter(places.iter().copied().enumerate()), MOST_BYTES, request.records.len())
                    .await?
            }
            false => vec![None; places.len()],
        };
        let (cause, exist) =
            (Cause::Client(request.edit, request.request), places.iter().map(Option::is_some).collect());
        let decide = move || decide(&session, &request, exist, features).map(|decisions| (session, decisions));
        let (session, decisions) = meander_runtime::blocking(decide).await.map_err(ClusterError::internal)??;

        let mut key_changes = Vec::new();
        for (position, (decision, old)) in decisions.iter().zip(places).enumerate() {
            if let Decision::Write(put) = decision {
                key_changes.push(KeyChange { position, old, put: put.as_ref() });
            }
        }
        let write = steps::begin(session, &key_changes, cause).await?;
        let outcome = |decision: &Decision| match decision {
            Decision::Write(Some(_)) => EditOutcome::Written(write.version),
            Decision::Write(None) => EditOutcome::Deleted,
            Decision::Answer(outcome) => *outcome,
        };
        let outcomes = decisions.iter().map(outcome).collect();
        Ok((write, EditResponse { outcomes }))
    })
    .await
}

enum Decision {
    /// A put, or a delete.
    Write(Option<Put>),
    Answer(EditOutcome),
}

/// Decides for every target in `features` before anything is written, so that an error changes nothing.
fn decide(
    session: &Session,
    request: &EditRequest,
    exist: Vec<bool>,
    features: Vec<Option<Bytes>>,
) -> Result<Vec<Decision>, ClusterError> {
    let collection = session.map.admit_names(request.version, request.collection)?;
    let matcher = match &request.guard {
        EditGuard::Matches(selection) => Some(matcher(selection, collection)?),
        _ => None,
    };
    let (mut records, mut decisions) = (Records(&request.records), Vec::new());
    let patch = request
        .patch
        .as_ref()
        .map(|patch| Ok::<_, Malformed>((patch, records.next().ok_or(Malformed)??)))
        .transpose()?;
    for (((target, exists), feature), revision) in
        request.targets.iter().zip(exist).zip(&features).zip(&session.revisions)
    {
        let given = target.has_record.then(|| records.next().unwrap_or(Err(Malformed))).transpose()?;
        if given.as_ref().is_some_and(|record| record.id() != target.id) {
            return Err(Malformed.into());
        }
        let (revision, feature) = (exists.then_some(revision), feature.as_deref().map(Record::read).transpose()?);
        decisions.push(if let Some(outcome) = earlier_outcome(request, target, revision) {
            Decision::Answer(outcome)
        } else if !holds(session, &request.guard, matcher.as_ref(), revision, feature.as_ref())?
            || target.version.as_ref().is_some_and(|wanted| !has_version(session, revision, wanted))
        {
            Decision::Answer(EditOutcome::Refused(revision.map(|own| own.version)))
        } else {
            match (&patch, &feature, given) {
                (Some((patch, values)), Some(feature), _) => {
                    let about = |error: ClusterError| error.about(format!("feature {}", target.id));
                    let bytes = patched(collection, feature, patch, values).map_err(about)?;
                    Decision::Write(Some(Put::new(collection, &Record::read(&bytes)?, &bytes)?))
                }
                (None, _, Some(record)) => Decision::Write(Some(Put::new(collection, &record, &request.records)?)),
                (None, _, None) if exists => Decision::Write(None),
                _ => Decision::Answer(EditOutcome::Refused(None)),
            }
        });
    }
    Ok(decisions)
}

/// What became of the edit if it has been here before, or may have been.
fn earlier_outcome(request: &EditRequest, target: &EditTarget, revision: Option<&Revision>) -> Option<EditOutcome> {
    if let Some(revision) = revision.filter(|own| own.is_made_by(request.request)) {
        return Some(EditOutcome::Written(revision.version));
    }
    let edit = request.edit?;
    match revision.map(|revision| revision.status(edit, target.since)) {
        Some(EditStatus::Applied(version)) => Some(EditOutcome::Written(version)),
        Some(EditStatus::NotApplied) => None,
        Some(EditStatus::Unknown) => Some(EditOutcome::Unknown),
        // A delete takes the memory of edits with it. An insert that finds no feature is as harmless to repeat as a put.
        None if target.since.is_none() || matches!(request.guard, EditGuard::Absent) => None,
        None => Some(EditOutcome::Unknown),
    }
}

fn has_version(session: &Session, revision: Option<&Revision>, wanted: &str) -> bool {
    revision.is_some_and(|own| session.map.cluster.spell_version(session.collection, own.version) == wanted)
}

fn holds(
    session: &Session,
    guard: &EditGuard,
    matcher: Option<&Matcher>,
    revision: Option<&Revision>,
    feature: Option<&Record<'_>>,
) -> Result<bool, ClusterError> {
    Ok(match guard {
        EditGuard::Absent => revision.is_none(),
        EditGuard::Present => revision.is_some(),
        EditGuard::Version(wanted) => has_version(session, revision, wanted),
        EditGuard::Matches(_) => match matcher.zip(feature) {
            Some((matcher, feature)) => matcher.test(feature).map_err(ClusterError::internal)?,
            None => false,
        },
    })
}

/// The record that a patch makes of a stored one, with the positions of the collection's fields.
fn patched(
    collection: &Collection,
    stored: &Record<'_>,
    patch: &Patch,
    values: &Record<'_>,
) -> Result<Bytes, ClusterError> {
    let (mut shown, mut record) = (Vec::new(), Vec::new());
    Projector::default().without(&collection.dropped).write(stored, &mut shown).map_err(ClusterError::internal)?;
    let feature = Record::read(&shown)?;
    let mut properties = feature.properties().collect::<Result<Vec<_>, _>>()?;
    for property in values.properties() {
        let (field, value) = property?;
        *value_of(&mut properties, field) = value;
    }
    for (field, amount) in &patch.additions {
        let value = value_of(&mut properties, *field);
        *value = sum(value, amount).map_err(|why| {
            let name = collection.fields.get(*field as usize).map_or("", |field| &field.name);
            ClusterError::invalid(format!("nothing can be added to {name:?}: {why}"))
        })?;
    }
    let geometry = if patch.sets_geometry { values.geometry() } else { feature.geometry() };
    Record::encode(&mut record, &feature.id(), geometry, &properties);
    Ok(record.into())
}

/// A property that the feature lacks is added as null, before the first of a later field.
pub(super) fn value_of<'p, 'v>(properties: &'p mut Vec<(u32, Value<'v>)>, field: u32) -> &'p mut Value<'v> {
    let at = properties.iter().position(|(own, _)| *own == field).unwrap_or_else(|| {
        let at = properties.iter().position(|(own, _)| *own > field).unwrap_or(properties.len());
        properties.insert(at, (field, Value::Null));
        at
    });
    &mut properties[at].1
}

fn sum(value: &Value<'_>, amount: &Value<'_>) -> Result<Value<'static>, &'static str> {
    let float = |value: &Value<'_>| match value {
        Value::Null => Ok(0.0),
        Value::Integer(number) => Ok(*number as f64),
        Value::Float(number) => Ok(*number),
        _ => Err("its value is not a number"),
    };
    match (value, amount) {
        (Value::Null, Value::Integer(amount)) => Ok(Value::Integer(*amount)),
        (Value::Integer(number), Value::Integer(amount)) => {
            number.checked_add(*amount).map(Value::Integer).ok_or("the sum does not fit in 64 bits")
        }
        _ => match (float(value)?, float(amount)?) {
            (number, amount) if number.is_finite() && !(number + amount).is_finite() => Err("the sum is too large"),
            (number, amount) => Ok(Value::Float(number + amount)),
        },
    }
}
