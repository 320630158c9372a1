//! A client's term, by which a node tells a write that was given up from the ones that followed it, and the ids by
//! which it tells an edit that it has seen before.

use std::sync::atomic::{AtomicU64, Ordering};

use meander_catalog::{ClusterError, ClusterErrorKind, EditId, FencingToken};
use parking_lot::Mutex;

pub(crate) struct FencingTerm {
    client: u64,
    term: AtomicU64,
    /// The last edit of each sender that has none under way. Using them again keeps features' lists of edits short.
    idle_senders: Mutex<Vec<EditId>>,
}

/// An edit's id, for as long as the edit is under way.
pub(crate) struct PendingEdit<'a> {
    pub id: EditId,
    idle_senders: &'a Mutex<Vec<EditId>>,
}

impl Drop for PendingEdit<'_> {
    fn drop(&mut self) {
        self.idle_senders.lock().push(self.id);
    }
}

/// A write that is on its way. Unless it gets a clear answer, it raises the term: also if its caller leaves.
pub(crate) struct PendingWrite<'a> {
    pub attempt: FencingToken,
    term: Option<&'a AtomicU64>,
}

impl FencingTerm {
    pub fn new() -> Self {
        Self { client: meander_runtime::random(), term: AtomicU64::new(0), idle_senders: Mutex::default() }
    }

    pub fn begin_edit(&self) -> PendingEdit<'_> {
        let last =
            self.idle_senders.lock().pop().unwrap_or_else(|| EditId { sender: meander_runtime::random(), number: 0 });
        PendingEdit { id: EditId { number: last.number + 1, ..last }, idle_senders: &self.idle_senders }
    }

    pub fn send(&self) -> PendingWrite<'_> {
        let attempt = FencingToken { client: self.client, term: self.term.load(Ordering::SeqCst) };
        PendingWrite { attempt, term: Some(&self.term) }
    }
}

impl PendingWrite<'_> {
    pub fn end<T>(mut self, outcome: Result<T, ClusterError>) -> Result<T, ClusterError> {
        self.term.take_if(|_| !outcome.as_ref().is_err_and(|error| error.kind == ClusterErrorKind::Unavailable));
        outcome
    }
}

impl Drop for PendingWrite<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.term {
            term.fetch_max(self.attempt.term + 1, Ordering::SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_without_a_clear_answer_raises_the_term() {
        let fencing = FencingTerm::new();
        fencing.send().end(Ok(())).unwrap();
        fencing.send().end::<()>(Err(ClusterError::invalid("no"))).unwrap_err();
        let (lost, left) = (fencing.send(), fencing.send());
        assert_eq!(lost.attempt.term, 0);
        lost.end::<()>(Err(ClusterError::unavailable("no answer"))).unwrap_err();
        drop(left);
        assert_eq!(fencing.send().attempt.term, 1);
        assert_eq!(fencing.send().attempt.term, 2);
    }
}
