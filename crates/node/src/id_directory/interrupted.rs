//! Finishing or undoing writes that stopped halfway. A put is finished if its new copy is there, and a delete always.
//!
//! A write that is finished here gets a new commit time. If some of its copies may have committed already, the time that
//! they used is lost, and reads between the write's version and the new time cannot be served.

use std::sync::Arc;

use bytes::Bytes;
use meander_catalog::{ClusterError, CollectionId, DirectoryEntry, KeyPrefix, Listing, PendingChange, Revision};
use meander_feature::{Bounds, Id, Key, Position, Record};
use meander_geometry::wkb;
use meander_wire::internal::{TimeSpan, WriteTime};
use xxhash_rust::xxh3::xxh3_64;

use super::copies::{self, CopyChange, Operation, Put};
use super::session::Session;
use crate::state::Node;

/// A write with an intent, and what has been found of its copies.
struct Interrupted {
    position: usize,
    old: Option<KeyPrefix>,
    new: Option<KeyPrefix>,
    pending: Option<(Revision, u64)>,
    change: Option<PendingChange>,
    at_old: Option<Bytes>,
    /// What is where its new copy was to be prepared, and whether that is marked.
    prepared: Option<Bytes>,
    is_marked: bool,
}

/// What is done to the copies.
#[derive(Default)]
struct Endings {
    first_commits: Vec<CopyChange>,
    repeated_commits: Vec<CopyChange>,
    others: Vec<CopyChange>,
}

/// Settles every intent among the session's listings, and says where each feature is.
pub(super) async fn settle(
    session: &mut Session,
    listings: Vec<Listing>,
) -> Result<Vec<Option<KeyPrefix>>, ClusterError> {
    let (mut places, mut intents, mut writes) = (Vec::new(), Vec::new(), Vec::new());
    for (position, listing) in listings.into_iter().enumerate() {
        session.revisions.push(listing.revision.clone());
        match listing.entry {
            DirectoryEntry::Settled(place) => places.push(place),
            DirectoryEntry::Intent { old, new } => {
                let pending = listing.pending.clone();
                writes.push(Interrupted {
                    position,
                    old,
                    new,
                    pending,
                    change: listing.change.clone(),
                    at_old: None,
                    prepared: None,
                    is_marked: false,
                });
                places.push(old);
                intents.push((position, listing));
            }
        }
    }
    if writes.is_empty() {
        return Ok(places);
    }
    tracing::debug!("settling the interrupted writes of {} features", writes.len());
    // An intent may not have reached the directory's followers, so it is listed again before anything follows from it.
    session.list(&intents, &[]).await?;
    let latest = probe(session, &mut writes).await?.max(session.node.clock.next(session.map.version));

    let (mut endings, mut settled, mut earliest) = (Endings::default(), Vec::new(), latest);
    let mut logged = vec![Bytes::new(); writes.len()];
    for (write, logged) in writes.into_iter().zip(&mut logged) {
        let (position, repeated) = (write.position, endings.repeated_commits.len());
        let mut revision = session.revisions[position].clone();
        if write.end(session, &mut endings)? {
            earliest = if endings.repeated_commits.len() > repeated { earliest.min(write.version()) } else { earliest };
            *logged = write.logged().unwrap_or_default();
            (places[position], revision) = (write.new, write.pending.map_or(revision, |(next, _)| next));
        }
        settled.push((position, Listing::settled(places[position], revision)));
    }
    copies::commit(session, &endings.first_commits, TimeSpan::at(latest)).await?;
    copies::commit(session, &endings.repeated_commits, TimeSpan { earliest, latest }).await?;
    copies::apply(session, &endings.others, WriteTime::Any).await?;
    session.list(&settled, &logged).await?;
    settled.into_iter().for_each(|(position, listing)| session.revisions[position] = listing.revision);
    Ok(places)
}

/// Finds the writes' copies, and gives a time after every read that has not waited for them.
///
/// Each place is first written to, so that what is found holds on every replica, and no step that is still on its way
/// can follow. The old copies are marked, in case the writes had not got that far.
async fn probe(session: &Session, writes: &mut [Interrupted]) -> Result<Position, ClusterError> {
    let keys = |place: fn(&Interrupted) -> Option<KeyPrefix>| -> Vec<Key<'_>> {
        writes.iter().filter_map(|write| Some(session.key(write.position, place(write)?))).collect()
    };
    let (old, prepared) = (keys(|write| write.old), keys(Interrupted::prepared_place));
    let mut fences: Vec<_> = writes.iter().filter_map(|own| Some((own.position, own.old?, Operation::Mark))).collect();
    let (marked, asked) = if session.map.roster.has_commit_times {
        copies::are_marked(session, &prepared).await?
    } else {
        fences.extend(writes.iter().filter_map(|own| Some((own.position, own.new?, Operation::Unmark))));
        Default::default()
    };
    let time = asked.max(copies::apply(session, &fences, WriteTime::Any).await?);
    let (at_old, prepared) = (session.records(&old).await?, session.records(&prepared).await?);
    let (mut at_old, mut prepared, mut marked) = (at_old.into_iter(), prepared.into_iter(), marked.into_iter());
    for write in writes {
        write.at_old = write.old.and_then(|_| at_old.next().flatten());
        write.prepared = write.new.and_then(|_| prepared.next().flatten());
        write.is_marked = write.new.and_then(|_| marked.next()) == Some(true);
    }
    Ok(time)
}

impl Interrupted {
    fn prepared_place(&self) -> Option<KeyPrefix> {
        self.new.map(|new| if self.old == self.new { copies::beside(new) } else { new })
    }

    fn version(&self) -> Position {
        self.pending.as_ref().map_or_else(Position::default, |(next, _)| next.version)
    }

    /// A key may hold the feature as it was, or what an earlier write left behind.
    fn own(&self, record: &Option<Bytes>) -> Option<Bytes> {
        record.clone().filter(|record| self.pending.as_ref().is_none_or(|(_, hash)| *hash == xxh3_64(record)))
    }

    /// What the change log gets once it is finished.
    fn logged(&self) -> Option<Bytes> {
        let after = self.new.and_then(|_| self.own(&self.prepared).or_else(|| self.own(&self.at_old)));
        Some(self.change.as_ref()?.logged(self.version(), &after.unwrap_or_default()))
    }

    /// Adds what is to be done to its copies, and says whether that finishes the write.
    fn end(&self, session: &Session, endings: &mut Endings) -> Result<bool, ClusterError> {
        let change = |place: Option<KeyPrefix>, operation| place.map(|place| (self.position, place, operation));
        let (prepared, keeps_key) = (self.own(&self.prepared), self.old == self.new);
        let is_in_place = keeps_key && self.own(&self.at_old).is_some();
        if is_in_place || self.new.is_some() && prepared.is_none() {
            endings.others.extend(change(self.old, Operation::Unmark));
            endings.others.extend(change(self.prepared_place(), Operation::Remove));
            return Ok(is_in_place);
        }
        let has_committed = self.old.is_some() && self.at_old.is_none() || self.new.is_some() && !self.is_marked;
        let commits = match session.map.roster.has_commit_times {
            false => &mut endings.others,
            true if has_committed || self.may_have_lost_commit(session)? => &mut endings.repeated_commits,
            true => &mut endings.first_commits,
        };
        match self.new.zip(prepared).filter(|_| keeps_key) {
            Some((place, record)) => {
                let bounds = wkb::bounds(Record::read(&record)?.geometry()).map_err(ClusterError::internal)?;
                commits.push((
                    self.position,
                    place,
                    Operation::Put(Put { place, bounds: Bounds::around(&bounds), record }),
                ));
                endings.others.extend(change(self.prepared_place(), Operation::Remove));
            }
            None => commits
                .extend(change(self.old, Operation::Remove).into_iter().chain(change(self.new, Operation::Unmark))),
        }
        Ok(true)
    }

    /// Reads may have seen a commit that a primary then lost, in a crash or a failover. A task loses nothing.
    fn may_have_lost_commit(&self, session: &Session) -> Result<bool, ClusterError> {
        let (map, since) = (session.node.map(), self.version().version);
        let mut has_failed_over = map.roster.stamp.0 > since;
        for place in self.old.into_iter().chain(self.new) {
            let partition = map.table(session.collection.features())?.holding(&session.key(self.position, place))?;
            has_failed_over |= partition.epoch.0 > since && !partition.stale.is_empty();
        }
        Ok(has_failed_over)
    }
}

/// Clears each id's mark at a place, and says where the features are.
pub(super) async fn clear_marks(
    node: Arc<Node>,
    collection: CollectionId,
    ids: Vec<Id<'static>>,
    marked: Vec<KeyPrefix>,
) -> Result<Vec<Option<KeyPrefix>>, ClusterError> {
    let (session, places) = Session::open(node, collection, ids).await?;
    let ending = |(position, (marked, listed)): (usize, (KeyPrefix, &Option<KeyPrefix>))| {
        (position, marked, if Some(marked) == *listed { Operation::Unmark } else { Operation::Remove })
    };
    let changes: Vec<_> = marked.into_iter().zip(&places).enumerate().map(ending).collect();
    copies::apply(&session, &changes, WriteTime::Any).await?;
    Ok(places)
}
