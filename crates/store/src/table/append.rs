//! Adding one table's files to another, whose keys they do not share.

use std::sync::Arc;

use meander_feature::Position;

use super::replica::{Finder, Replica};
use super::slice::Slice;
use crate::{Result, View};

impl View {
    /// The replicas of `staged` that have yet to be added at `position`, which they are given. Each has the range of one here.
    pub(crate) fn awaited(&self, staged: &Self, position: Position) -> Vec<Arc<Replica>> {
        let is_awaited =
            |added: &&Arc<Replica>| self.twin(added).is_some_and(|at| self.replicas[at].position < position);
        let awaited = staged.replicas.iter().filter(|added| !added.slices.is_empty()).filter(is_awaited);
        awaited.map(|added| Arc::new(Replica { position, ..Replica::clone(added) })).collect()
    }

    /// The table as [`Writer::append`](crate::Writer::append) would leave it. The store is not changed.
    pub fn with_appended(&self, staged: &Self, position: Position) -> Self {
        let added = self.awaited(staged, position);
        if added.is_empty() { self.clone() } else { Self { replicas: self.adding(&added).into() } }
    }

    pub(crate) fn adding(&self, added: &[Arc<Replica>]) -> Vec<Arc<Replica>> {
        let mut replicas = self.replicas.to_vec();
        for (at, added) in added.iter().filter_map(|added| Some((self.twin(added)?, added))) {
            let replica = Arc::make_mut(&mut replicas[at]);
            replica.slices.splice(0..0, added.slices.iter().cloned());
            replica.digest += added.digest;
            replica.position = replica.position.max(added.position);
        }
        replicas
    }

    /// Whether a replica has a key that the one of `staged` with its range has too. Runs that `checked` has are passed over.
    pub fn shares_key(&self, staged: &Self, checked: &Self) -> Result<bool> {
        for (at, added) in staged.replicas.iter().filter_map(|added| Some((self.twin(added)?, added))) {
            let replica = &self.replicas[at];
            replica.check(|_| true)?;
            let known = checked.twin(added).map_or(&[][..], |at| &checked.replicas[at].slices);
            for own in replica.slices.iter().filter(|own| !known.iter().any(|old| Arc::ptr_eq(&old.run, &own.run))) {
                for other in &added.slices {
                    let (few, many) =
                        if own.digest.features < other.digest.features { (own, other) } else { (other, own) };
                    if has_any(&Replica::new(added.range.clone(), vec![many.clone()], Default::default()), few)? {
                        return Ok(true);
                    }
                }
            }
        }
        Ok(false)
    }

    /// The position of the replica with the same range.
    fn twin(&self, other: &Replica) -> Option<usize> {
        self.position(&other.range.start).filter(|at| self.replicas[*at].range == other.range)
    }
}

fn has_any(replica: &Replica, keys: &Slice) -> Result<bool> {
    let mut finder = Finder::new(replica);
    for number in keys.pages.clone() {
        let page = keys.run.page(number)?;
        for at in keys.live_rows(number).iter() {
            if finder.find(&page.key(at)?)?.is_some() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
