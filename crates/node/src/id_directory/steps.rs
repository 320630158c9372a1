//! The steps of a write, as the module's header lists them.

use std::time::Duration;

use bytes::Bytes;
use meander_catalog::{
    ChangeKind, ClusterError, ClusterErrorKind, DirectoryEntry, EditId, KeyPrefix, Listing, PendingChange, Revision,
};
use meander_feature::{Position, limits};
use meander_rpc::failpoint;
use meander_wire::internal::{TimeSpan, WriteTime};
use tokio::sync::watch;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::copies::{self, CopyChange, Operation, Put};
use super::expiry;
use super::session::Session;

/// A write of more ids is acknowledged only after its commit step, which is little beside its own work.
const SMALL_WRITE: usize = 16;
/// A small write that begins this soon after another's end is taken to be one of a stream.
const STREAM_GAP: Duration = Duration::from_millis(5);
/// In a stream, the last steps are put off for up to so many times what a write takes, and no longer than this.
const PUT_OFF_WRITES: u32 = 16;
const LONGEST_PUT_OFF: Duration = Duration::from_millis(250);
/// A change is not logged until then, so while the log has a reader the limit is this.
const LONGEST_LOGGED_PUT_OFF: Duration = Duration::from_millis(2);
/// About the most bytes of features that go into the change log at once.
const LOGGED_BYTES: usize = 16 << 20;

/// One id's way from where it is to where it is to be.
#[derive(Clone, Copy)]
pub(super) struct KeyChange<'a> {
    pub position: usize,
    pub old: Option<KeyPrefix>,
    pub put: Option<&'a Put>,
}

impl KeyChange<'_> {
    fn new_place(&self) -> Option<KeyPrefix> {
        self.put.map(|put| put.place)
    }

    fn keeps_key(&self) -> bool {
        self.old == self.new_place()
    }
}

/// What is left to do to the copies of a write that has been prepared.
#[derive(Default)]
struct Prepared {
    commit: Vec<CopyChange>,
    /// The earliest time that the commit may have.
    time: Position,
    /// Removes the copies that waited beside their keys.
    cleanup: Vec<CopyChange>,
    uncommitted: Option<watch::Receiver<()>>,
}

/// A write that has happened, and can be acknowledged.
pub(super) struct Acknowledged {
    session: Session,
    prepared: Prepared,
    /// What the last step lists, and what it logs.
    listings: Vec<(usize, Listing)>,
    logged: Vec<Bytes>,
    /// That of each feature that was put, if the collection keeps versions.
    pub version: Position,
}

/// Why features are written.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// With the edit's id, if it must not be repeated, and the request's number.
    Client(Option<EditId>, Option<u64>),
    Expiry,
}

/// Takes the steps that a write's acknowledgement waits for. One that is too large for the change log is made in parts.
pub(super) async fn begin(
    mut session: Session,
    mut key_changes: &[KeyChange<'_>],
    cause: Cause,
) -> Result<Acknowledged, ClusterError> {
    let puts = key_changes.iter().filter_map(|own| Some((session.key(own.position, own.new_place()?), own.put?)));
    copies::cover(&session, &session.node.map(), puts.collect()).await.or_else(unless_stale)?;
    let (collection, version) =
        (session.map.collection(session.collection)?.clone(), session.node.clock.next(session.map.version));
    let timed = expiry::with_write_time(&collection, key_changes, version)?;
    let with_times =
        Vec::from_iter(key_changes.iter().zip(&timed).map(|(own, put)| KeyChange { put: put.as_ref(), ..*own }));
    if !timed.is_empty() {
        key_changes = &with_times;
    }
    if !collection.keeps_changes() {
        return begin_part(session, key_changes, &[], version, cause).await;
    }
    loop {
        let before = records_before(&session, key_changes).await?;
        // The id directory may use the last of the disk, and a client's deletes must not fill that with their log.
        if let Cause::Client(..) = cause {
            let (node, bytes) = (&session.node, before.iter().map(Bytes::len).sum::<usize>());
            node.store.check_room_for(bytes as u64).map_err(|error| node.store_error(error))?;
        }
        let part;
        (part, key_changes) = key_changes.split_at(before.len());
        let write = begin_part(session, part, &before, version, cause).await?;
        if key_changes.is_empty() {
            return Ok(write);
        }
        session = write.complete().await?;
    }
}

/// The features that the first changes replace, as no bytes where there is none: as many as one row of the log can take.
async fn records_before(session: &Session, key_changes: &[KeyChange<'_>]) -> Result<Vec<Bytes>, ClusterError> {
    let places = Vec::from_iter(key_changes.iter().map(|own| (own.position, own.old)));
    let (mut records, mut bytes) = (Vec::new(), 0);
    for (record, key_change) in session.features(&places, LOGGED_BYTES / 2, 0).await?.into_iter().zip(key_changes) {
        let record = record.unwrap_or_default();
        bytes += record.len() + key_change.put.map_or(0, |put| put.record.len());
        if bytes > LOGGED_BYTES && !records.is_empty() {
            break;
        }
        if bytes > limits::CHANGE_BYTES {
            let (id, most) = (&session.ids[key_change.position], limits::CHANGE_BYTES >> 20);
            return Err(ClusterError::invalid(format!(
                "feature {id} takes over {most} MiB before and after this write, which is too much for the change log"
            )));
        }
        records.push(record);
    }
    Ok(records)
}

/// `before` is empty unless the collection keeps changes.
async fn begin_part(
    session: Session,
    key_changes: &[KeyChange<'_>],
    before: &[Bytes],
    version: Position,
    cause: Cause,
) -> Result<Acknowledged, ClusterError> {
    let (keeps_versions, has_times) =
        (session.map.collection(session.collection)?.keeps_versions(), session.map.roster.has_commit_times);
    let (edit, request, removal) = match cause {
        Cause::Client(edit, request) => (edit, request.filter(|_| !before.is_empty()), ChangeKind::Delete),
        Cause::Expiry => (None, None, ChangeKind::Expire),
    };
    let (mut intents, mut listings, mut logged) = (Vec::new(), Vec::new(), Vec::new());
    for (at, key_change) in key_changes.iter().enumerate().filter(|(_, own)| keeps_versions || !own.keeps_key()) {
        let (KeyChange { position, old, put }, new) = (*key_change, key_change.new_place());
        let revision = session.revisions[position].clone();
        let mut next = Revision::next(old.and(put).map(|_| &revision), version, edit);
        next.request = request;
        let pending = has_times.then(|| (next.clone(), put.map_or(0, |put| xxh3_64(&put.record))));
        let kind = if put.is_some() { ChangeKind::Put } else { removal };
        let change = before.get(at).map(|before| PendingChange { kind, before: before.clone() });
        logged.extend(change.as_ref().map(|change| change.logged(version, put.map_or(&[], |put| &put.record))));
        listings.push((position, Listing::settled(new, if keeps_versions { next } else { Revision::default() })));
        intents.push((position, Listing { entry: DirectoryEntry::Intent { old, new }, revision, pending, change }));
    }
    let mut prepared = match has_times {
        true => prepare(&session, key_changes, &intents, keeps_versions).await?,
        false => in_sequence(&session, key_changes, &intents).await.map(|()| Prepared::default())?,
    };
    prepared.time = prepared.time.max(version);
    failpoint("update.written").await;
    let mut write = Acknowledged { session, prepared, listings, logged, version };
    if key_changes.len() > SMALL_WRITE {
        write.commit().await?;
    }
    Ok(write)
}

async fn prepare(
    session: &Session,
    key_changes: &[KeyChange<'_>],
    intents: &[(usize, Listing)],
    keeps_versions: bool,
) -> Result<Prepared, ClusterError> {
    let (mut at_once, mut after_intents, mut prepared) = (Vec::new(), Vec::new(), Prepared::default());
    for key_change @ &KeyChange { position, old, put } in key_changes {
        match put.cloned() {
            Some(put) if key_change.keeps_key() && !keeps_versions => {
                at_once.push((position, put.place, Operation::Put(put)))
            }
            // A put in place cannot be undone, so it must not come without its new version.
            Some(put) if key_change.keeps_key() && key_changes.len() > SMALL_WRITE => {
                after_intents.push((position, put.place, Operation::Put(put)))
            }
            Some(put) if key_change.keeps_key() => {
                let (place, waiting) = (put.place, copies::beside(put.place));
                at_once.extend([
                    (position, place, Operation::Mark),
                    (position, waiting, Operation::PutMarked(put.clone())),
                ]);
                prepared.commit.push((position, place, Operation::Put(put)));
                prepared.cleanup.push((position, waiting, Operation::Remove));
            }
            put => {
                at_once.extend(old.map(|old| (position, old, Operation::Mark)));
                prepared.commit.extend(old.map(|old| (position, old, Operation::Remove)));
                prepared.commit.extend(put.as_ref().map(|put| (position, put.place, Operation::Unmark)));
                at_once.extend(put.map(|put| (position, put.place, Operation::PutMarked(put))));
            }
        }
    }
    // Reads wait for marks, so none is made that would itself have to wait for a paused intent.
    if session.is_paused() {
        after_intents.append(&mut at_once);
    }
    let list = async {
        failpoint("update.listing").await;
        session.list(intents, &[]).await.map(|()| session.node.directory.uncommitted.lock().subscribe())
    };
    let mark = async {
        failpoint("update.marking").await;
        copies::apply(session, &at_once, WriteTime::Now).await
    };
    // Neither is dropped if the other fails, since it could then take effect after the ids have been unlocked.
    let (listed, marked) = tokio::join!(list, mark);
    prepared.uncommitted = Some(listed?);
    let time = marked?;
    failpoint("update.listed").await;
    Ok(Prepared { time: time.max(copies::apply(session, &after_intents, WriteTime::Now).await?), ..prepared })
}

/// The first release's way, for as long as a daemon may run that. Its readers take any copy that has no mark.
async fn in_sequence(
    session: &Session,
    key_changes: &[KeyChange<'_>],
    intents: &[(usize, Listing)],
) -> Result<(), ClusterError> {
    session.list(intents, &[]).await?;
    let (mut marks, mut puts, mut removals) = (Vec::new(), Vec::new(), Vec::new());
    for key_change @ &KeyChange { position, old, put } in key_changes {
        let old = old.filter(|_| !key_change.keeps_key());
        marks.extend(old.filter(|_| put.is_some()).map(|old| (position, old, Operation::Mark)));
        puts.extend(put.map(|put| (position, put.place, Operation::Put(put.clone()))));
        removals.extend(old.map(|old| (position, old, Operation::Remove)));
    }
    for changes in [marks, puts, removals] {
        copies::apply(session, &changes, WriteTime::Any).await?;
    }
    Ok(())
}

/// Each step is routed, and its reach tested, by the map of its own moment.
fn unless_stale(error: ClusterError) -> Result<(), ClusterError> {
    if matches!(error.kind, ClusterErrorKind::Stale(_)) { Ok(()) } else { Err(error) }
}

impl Acknowledged {
    async fn commit(&mut self) -> Result<(), ClusterError> {
        let (changes, _uncommitted) = (std::mem::take(&mut self.prepared.commit), self.prepared.uncommitted.take());
        copies::commit(&self.session, &changes, TimeSpan::at(self.prepared.time)).await
    }

    /// Takes the last steps of a write that began at that moment.
    pub async fn finish(mut self, began: Instant) -> Result<(), ClusterError> {
        if (1..=SMALL_WRITE).contains(&self.listings.len()) {
            self.await_others(began).await;
        }
        self.complete().await.map(drop)
    }

    /// Takes the last steps now, and gives the ids back.
    pub async fn complete(mut self) -> Result<Session, ClusterError> {
        failpoint("update.acknowledged").await;
        self.commit().await?;
        failpoint("update.committed").await;
        let cleanup = copies::apply(&self.session, &self.prepared.cleanup, WriteTime::Any);
        let (listed, cleaned) = tokio::join!(self.session.list(&self.listings, &self.logged), cleanup);
        listed.and(cleaned).map(|_| self.session)
    }

    /// In a stream of small writes, each one's last steps would be fsynced just as the next wants the disk. So those of
    /// many are taken together, unless somebody asks for one of the ids before.
    async fn await_others(&mut self, began: Instant) {
        let (directory, now) = (&self.session.node.directory, Instant::now());
        let previous = directory.last_acknowledged.lock().replace(now);
        let is_in_stream = previous.is_some_and(|previous| previous + STREAM_GAP >= began);
        let Some(hurried) = self.prepared.uncommitted.as_mut().filter(|_| is_in_stream) else { return };
        let is_awaited = !self.logged.is_empty() && self.session.node.log_tail.has_reader(self.session.collection);
        let longest = if is_awaited { LONGEST_LOGGED_PUT_OFF } else { LONGEST_PUT_OFF };
        let latest = now + ((now - began) * PUT_OFF_WRITES).min(longest);
        let due = {
            let mut next = directory.next_cleanup.lock();
            let due = next.filter(|due| *due > now && *due <= now + longest).unwrap_or(latest);
            *next.insert(due)
        };
        tokio::select! {
            () = tokio::time::sleep_until(due) => {}
            () = self.session.locks.wanted() => {}
            _ = hurried.changed() => {}
        }
    }
}
