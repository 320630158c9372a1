//! Locks on ids. A set of them is queued for at once, first come first served, so nobody starves or deadlocks.

use std::collections::HashMap;
use std::sync::Arc;

use meander_catalog::CollectionId;
use meander_feature::Id;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

/// Ids with one hash share a lock, which costs only a wait.
type Slot = (CollectionId, u64);

/// It closes when its holder is done, and carries the means to tell the holder that somebody waits.
type Turn = watch::Receiver<Arc<Notify>>;

/// For each locked id, the last in its queue.
#[derive(Default)]
pub struct Locks(Arc<Mutex<HashMap<Slot, Turn>>>);

pub struct Held {
    locks: Locks,
    slots: Vec<Slot>,
    own: Turn,
    _open: watch::Sender<Arc<Notify>>,
}

impl Held {
    /// Ends once somebody waits for one of the ids.
    pub async fn wanted(&self) {
        let wanted = self.own.borrow().clone();
        wanted.notified().await;
    }
}

impl Locks {
    /// This must not be cancelled: whoever is next would go ahead of those it was waiting for.
    pub async fn lock(&self, collection: CollectionId, ids: &[Id<'_>]) -> Held {
        let (open, own) = watch::channel(Arc::<Notify>::default());
        let slots: Vec<Slot> = ids.iter().map(|id| (collection, id.spread())).collect();
        let ahead: Vec<_> = {
            let mut last = self.0.lock();
            slots
                .iter()
                .filter_map(|slot| last.insert(*slot, own.clone()))
                .filter(|other| !other.same_channel(&own))
                .collect()
        };
        ahead.iter().for_each(|other| other.borrow().notify_one());
        for mut other in ahead {
            other.changed().await.ok();
        }
        Held { locks: Self(self.0.clone()), slots, own, _open: open }
    }

    pub fn is_held(&self, collection: CollectionId, id: &Id<'_>) -> bool {
        self.0.lock().contains_key(&(collection, id.spread()))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut last = self.locks.0.lock();
        for slot in &self.slots {
            if last.get(slot).is_some_and(|last| last.same_channel(&self.own)) {
                last.remove(slot);
            }
        }
    }
}
