//! Conditional writes, partial updates, and writes by query. The id directory's primary tests each feature as it writes.
//!
//! An edit that must not be applied twice carries an id, which the feature remembers. When such an edit is sent again, it
//! also says which version the feature had before the first try. So a node can tell that it has not been applied from
//! having forgotten that it was.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::{ClusterError, ClusterErrorKind, Collection, DirectoryEntry, EditId, FencingToken, Version};
use meander_feature::{Id, Key, Malformed, Position, Records};
use meander_query::Selection;
use meander_wire::internal::{EDIT_IDS, EditGuard, EditOutcome, EditRequest, EditTarget, Patch};
use xxhash_rust::xxh3::xxh3_64;

use super::fencing::PendingEdit;
use super::{Positions, STEP_BYTES, Target, interrupted, steps};
use crate::{Error, ErrorKind, Features, Query, Router, Update, Writes};

/// What must hold of a feature for it to be written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precondition {
    /// It has this version. The write must be to one id.
    Version(String),
    /// It exists. The write must be to one id.
    Present,
    /// There is none. Ids that have one are passed over, which is no error.
    Absent,
}

/// What an update or a conditional write did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edited {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// The new version of each feature that was named by its id and written.
    pub versions: Vec<(Id<'static>, String)>,
}

/// One call's edit of one collection.
struct Edit<'a> {
    router: &'a Router,
    collection: &'a Collection,
    guard: EditGuard,
    patch: Option<(Patch, Vec<u8>)>,
    positions: Positions,
    /// The version that each of these features must have.
    versions: Option<&'a HashMap<Id<'static>, String>>,
    id: Option<EditId>,
    /// Whether any of it may have been written, so that it cannot start again.
    has_begun: &'a AtomicBool,
}

impl Router {
    pub async fn write_if(
        &self,
        collection: &str,
        writes: &Writes,
        precondition: Precondition,
    ) -> Result<Edited, Error> {
        let guard = match precondition {
            Precondition::Absent => EditGuard::Absent,
            _ if writes.len() != 1 => return Err(one_id_only()),
            Precondition::Present => EditGuard::Present,
            Precondition::Version(version) => EditGuard::Version(version),
        };
        let (pending, has_begun) = (self.cluster.fencing.begin_edit(), &AtomicBool::new(false));
        loop {
            let (_, held) = self.cluster.collection(collection).await?;
            let attempt = async {
                let positions = self.with_fields(&held, writes).await?;
                // Inserts that are sent again can only miscount, which is not worth an entry in each feature's list.
                let id = (writes.len() == 1).then_some(pending.id);
                let edit = Edit {
                    router: self,
                    collection: &held,
                    guard: guard.clone(),
                    patch: None,
                    positions,
                    versions: None,
                    id,
                    has_begun,
                };
                edit.by_id(&writes.targets(), !matches!(guard, EditGuard::Absent)).await
            };
            if let Some(outcome) = self.unless_stale(attempt.await, &held, has_begun).await {
                return outcome;
            }
        }
    }

    /// Like [`Router::write_into`], but only for the ids that are new. It says how many those were.
    pub async fn insert_into(&self, held: &Collection, writes: &Writes) -> Result<u64, Error> {
        let has_begun = &AtomicBool::new(false);
        let attempt = async {
            let (guard, positions) = (EditGuard::Absent, self.with_fields(held, writes).await?);
            Edit { router: self, collection: held, guard, patch: None, positions, versions: None, id: None, has_begun }
                .count(&writes.targets())
                .await
        };
        self.without_restart(attempt.await, held).await
    }

    /// Like [`Router::write_into`], but only for the features that still have these versions, or with no versions for
    /// the ids that are new. It gives the ids that it passed over.
    pub async fn write_unchanged(
        &self,
        held: &Collection,
        writes: &Writes,
        versions: Option<&HashMap<Id<'static>, String>>,
    ) -> Result<Vec<Id<'static>>, Error> {
        let (pending, has_begun) = (self.cluster.fencing.begin_edit(), &AtomicBool::new(false));
        let attempt = async {
            let (positions, targets) = (self.with_fields(held, writes).await?, writes.targets());
            // A put that is sent again must not be refused because of its own first try.
            let id = targets.iter().any(|(_, record)| record.is_some()).then_some(pending.id);
            let guard = if versions.is_some() { EditGuard::Present } else { EditGuard::Absent };
            let edit = Edit { router: self, collection: held, guard, patch: None, positions, versions, id, has_begun };
            let outcomes = edit.send(&targets).await?;
            let refused = targets.iter().zip(outcomes).filter(|(_, own)| matches!(own, EditOutcome::Refused(_)));
            Ok(refused.map(|((id, _), _)| id.clone().into_owned()).collect())
        };
        self.without_restart(attempt.await, held).await
    }

    /// Updates the features with these ids. An id that names none is passed over.
    pub async fn update(&self, collection: &str, ids: &[Id<'_>], update: &Update) -> Result<Edited, Error> {
        let mut seen = HashSet::new();
        let targets: Vec<Target<'_>> =
            ids.iter().filter(|id| seen.insert(*id)).map(|id| (id.borrowed(), None)).collect();
        if update.version.is_some() && targets.len() != 1 {
            return Err(one_id_only());
        }
        let guard = update.version.clone().map_or(EditGuard::Present, EditGuard::Version);
        let (pending, has_begun) = (self.cluster.fencing.begin_edit(), &AtomicBool::new(false));
        loop {
            let (_, held) = self.cluster.collection(collection).await?;
            let attempt = async {
                let edit = Edit::of_update(self, &held, guard.clone(), update, &pending, has_begun).await?;
                edit.by_id(&targets, update.version.is_some()).await
            };
            if let Some(outcome) = self.unless_stale(attempt.await, &held, has_begun).await {
                return outcome;
            }
        }
    }

    /// Updates the features that the query finds, and that still match as they are written. It must have a filter.
    pub async fn update_where(&self, query: &Query, update: &Update) -> Result<Edited, Error> {
        if query.selection == Selection::default() || update.version.is_some() {
            return Err(
                ClusterError::invalid("an update needs ids or a filter, and takes a version only with an id").into()
            );
        }
        let (mut features, guard) = (self.query(query).await?, EditGuard::Matches(query.selection.clone().into()));
        let (held, pending, has_begun) =
            (features.collection().clone(), self.cluster.fencing.begin_edit(), &AtomicBool::new(false));
        let attempt = async {
            let (edit, mut updated) = (Edit::of_update(self, &held, guard, update, &pending, has_begun).await?, 0);
            let mut added_to = HashSet::new();
            while let Some(mut targets) = next_matches(&mut features).await? {
                // The feature itself may have forgotten the edit by the time that the query shows it again.
                targets.retain(|(id, _)| edit.id.is_none() || added_to.insert(id.clone()));
                updated += edit.count(&targets).await?;
            }
            Ok(Edited { updated, ..Edited::default() })
        };
        self.without_restart(attempt.await, &held).await
    }

    /// Deletes the features that the query finds, and that still match as they are deleted. It must have a filter.
    pub async fn delete(&self, query: &Query) -> Result<u64, Error> {
        if query.selection == Selection::default() {
            return Err(ClusterError::invalid(
                "a delete needs ids or a filter; to delete everything, drop the collection",
            )
            .into());
        }
        let (mut features, guard) = (self.query(query).await?, EditGuard::Matches(query.selection.clone().into()));
        let (held, has_begun, positions) =
            (features.collection().clone(), &AtomicBool::new(false), Positions::default());
        let edit = Edit {
            router: self,
            collection: &held,
            guard,
            patch: None,
            positions,
            versions: None,
            id: None,
            has_begun,
        };
        let attempt = async {
            let mut deleted = 0;
            while let Some(targets) = next_matches(&mut features).await? {
                deleted += match edit.count(&targets).await {
                    // A node of the first release cannot test a feature again.
                    Err(error) if error.kind() == ErrorKind::Conflict && !held.keeps_versions() => {
                        let mut writes = Writes::default();
                        targets.into_iter().for_each(|(id, _)| writes.delete(id));
                        self.write_into(&held, &writes).await?.deleted
                    }
                    outcome => outcome?,
                };
            }
            Ok(deleted)
        };
        self.without_restart(attempt.await, &held).await
    }

    /// `None` if the collection was altered or replaced before anything was written, so that the edit can start again.
    async fn unless_stale<T>(
        &self,
        outcome: Result<T, Error>,
        held: &Collection,
        has_begun: &AtomicBool,
    ) -> Option<Result<T, Error>> {
        match outcome.map_err(ClusterError::from) {
            Err(ClusterError { kind: ClusterErrorKind::Stale(version), .. }) if !has_begun.load(Ordering::Relaxed) => {
                self.cluster.map_at(version).await.err().map(|error| Err(error.into()))
            }
            outcome => Some(self.without_restart(outcome.map_err(Error::from), held).await),
        }
    }

    /// Says what became of the collection, if it was altered or replaced under the edit.
    async fn without_restart<T>(&self, outcome: Result<T, Error>, held: &Collection) -> Result<T, Error> {
        match outcome.map_err(ClusterError::from) {
            Err(ClusterError { kind: ClusterErrorKind::Stale(version), .. }) => {
                Err(interrupted(&*self.cluster.map_at(version).await?, held))
            }
            outcome => Ok(outcome?),
        }
    }
}

fn one_id_only() -> Error {
    ClusterError::invalid("a write that tests a feature's version or presence must be to exactly one id").into()
}

/// The ids of about one step's features.
async fn next_matches(features: &mut Features) -> Result<Option<Vec<Target<'static>>>, Error> {
    let (mut ids, mut bytes) = (Vec::new(), 0);
    while ids.len() < EDIT_IDS
        && bytes < STEP_BYTES
        && let Some(batch) = features.next().await?
    {
        let records = batch.records()?;
        bytes += records.len();
        for record in Records(records) {
            ids.push(record?.id().into_owned());
        }
    }
    meander_rpc::failpoint("edit.found").await;
    // A feature that moves while it is read can come twice.
    ids.sort_unstable();
    ids.dedup();
    Ok((!ids.is_empty()).then(|| ids.into_iter().map(|id| (id, None)).collect()))
}

impl<'a> Edit<'a> {
    async fn of_update(
        router: &'a Router,
        collection: &'a Collection,
        guard: EditGuard,
        update: &Update,
        pending: &PendingEdit<'_>,
        has_begun: &'a AtomicBool,
    ) -> Result<Self, Error> {
        let keyed = update.key.as_ref().map(|key| EditId { sender: xxh3_64(key.as_bytes()), number: 0 });
        let (patch, id) = (router.patch(collection, update).await?, keyed.unwrap_or(pending.id));
        let (patch, id) = (Some(patch), update.must_not_repeat().then_some(id));
        Ok(Self { router, collection, guard, patch, positions: Positions::default(), versions: None, id, has_begun })
    }

    /// With `is_demanded`, a refusal is an error.
    async fn by_id(&self, targets: &[Target<'_>], is_demanded: bool) -> Result<Edited, Error> {
        let (outcomes, map, mut edited) = (self.send(targets).await?, self.router.cluster.map(), Edited::default());
        let spell = |version| map.cluster.spell_version(self.collection.id, version);
        for ((id, _), outcome) in targets.iter().zip(outcomes) {
            match outcome {
                EditOutcome::Written(version) => edited.versions.push((id.clone().into_owned(), spell(version))),
                EditOutcome::Deleted => edited.deleted += 1,
                EditOutcome::Refused(version) if is_demanded => {
                    let why = match version {
                        Some(version) => format!("feature {id} has changed, and its version is now {}", spell(version)),
                        None => format!("{:?} has no feature {id}", self.collection.name),
                    };
                    let message = format!("the precondition failed: {why}. Nothing was written.");
                    return Err(ClusterError::new(ClusterErrorKind::PreconditionFailed, message).into());
                }
                EditOutcome::Refused(_) | EditOutcome::Unknown => {}
            }
        }
        let written = if matches!(self.guard, EditGuard::Absent) { &mut edited.inserted } else { &mut edited.updated };
        *written = edited.versions.len() as u64;
        Ok(edited)
    }

    /// How many of the targets it wrote.
    async fn count(&self, targets: &[Target<'_>]) -> Result<u64, Error> {
        let outcomes = self.send(targets).await?;
        Ok(outcomes.iter().filter(|outcome| !matches!(outcome, EditOutcome::Refused(_))).count() as u64)
    }

    /// Each target's outcome, none of which is unknown.
    async fn send(&self, targets: &[Target<'_>]) -> Result<Vec<EditOutcome>, ClusterError> {
        let mut outcomes = Vec::new();
        for step in steps(targets, EDIT_IDS) {
            outcomes.extend(self.send_step(step).await?);
            if let Some(((id, _), _)) = targets.iter().zip(&outcomes).find(|(_, own)| **own == EditOutcome::Unknown) {
                let doubt =
                    format!("an answer was lost, and feature {id} may or may not have been written: read it to see");
                return Err(ClusterError::unavailable(doubt));
            }
        }
        Ok(outcomes)
    }

    async fn send_step(&self, step: &[Target<'_>]) -> Result<Vec<EditOutcome>, ClusterError> {
        let (cluster, collection, ids) =
            (&self.router.cluster, self.collection, step.iter().map(|(id, _)| id.borrowed()));
        let mut before: Vec<Option<Position>> = Vec::new();
        if self.id.is_some() {
            let (versions, _) = cluster.versions(collection, &ids.collect::<Vec<_>>(), false).await?;
            before.extend(versions.into_iter().map(|own| own.map(|(version, _)| version)));
        }
        // Where that has shown that there is no feature to edit, nothing is sent, and so nothing can be in doubt.
        let is_sent = |at: &usize| before.get(*at) != Some(&None) || matches!(self.guard, EditGuard::Absent);
        let sent: &Vec<usize> = &(0..step.len()).filter(is_sent).collect();
        let keys: Vec<Key<'_>> = sent.iter().map(|at| DirectoryEntry::key(step[*at].0.borrowed())).collect();
        let (before, is_in_doubt, number) = (&before, &AtomicBool::new(false), meander_runtime::random());
        let replies = cluster.scatter(collection.id.directory(), &keys, |map, node, group| async move {
            if let Err(error) = map.admit_names(collection.altered, collection.id) {
                return Ok(Err(error));
            }
            let mut outcomes = Vec::new();
            while outcomes.len() < group.len() {
                let since = |at: usize| {
                    before.get(at).filter(|_| is_in_doubt.load(Ordering::Relaxed)).map(|own| own.unwrap_or_default())
                };
                let targets = group[outcomes.len()..].iter().map(|at| (&step[sent[*at]], since(sent[*at])));
                let pending_write = cluster.fencing.send();
                let request = self.request(pending_write.attempt, map.version, number, targets)?;
                let reply = pending_write.end(cluster.peers.call(&map.node(node)?.address, &request).await);
                // Even a node that calls the map stale may have got as far as the put.
                is_in_doubt.fetch_or(reply.is_err(), Ordering::Relaxed);
                let is_stale = matches!(reply, Err(ClusterError { kind: ClusterErrorKind::Stale(_), .. }));
                self.has_begun.fetch_or(self.id.is_some() || !is_stale, Ordering::Relaxed);
                let answered = Some(reply?.outcomes).filter(|own| !own.is_empty());
                outcomes.extend(answered.ok_or_else(|| ClusterError::internal(Malformed))?);
            }
            Ok(Ok(outcomes))
        });
        let mut outcomes = vec![EditOutcome::Refused(None); step.len()];
        for (group, reply) in replies.await? {
            group.iter().zip(reply?).for_each(|(position, outcome)| outcomes[sent[*position]] = outcome);
        }
        Ok(outcomes)
    }

    fn request<'t>(
        &self,
        attempt: FencingToken,
        version: Version,
        number: u64,
        given: impl Iterator<Item = (&'t Target<'t>, Option<Position>)>,
    ) -> Result<EditRequest, Malformed> {
        let (patch, mut records) =
            self.patch.clone().map_or((None, Vec::new()), |(patch, record)| (Some(patch), record));
        let mut targets = Vec::new();
        for ((id, record), since) in given {
            record.map_or(Ok(()), |record| self.positions.renumber(record, &mut records))?;
            let id = id.clone().into_owned();
            let version = self.versions.and_then(|versions| versions.get(&id)).cloned();
            targets.push(EditTarget { id, has_record: record.is_some(), since, version });
        }
        let (collection, guard, records) = (self.collection.id, self.guard.clone(), records.into());
        Ok(EditRequest {
            attempt,
            version,
            collection,
            targets,
            guard,
            patch,
            edit: self.id,
            request: Some(number),
            records,
        })
    }
}
