//! Finds an id that comes twice among any number of them.

use meander_catalog::DirectoryEntry;
use meander_feature::{Action, Change, Id};
use meander_router::Error;

use super::merge::Puts;
use super::sorter::{Budget, Sorter};
use crate::LoadError;

/// Its methods block.
pub struct DuplicateIds(Sorter);

impl Default for DuplicateIds {
    fn default() -> Self {
        Self(Sorter::new(&std::env::temp_dir(), Budget::USUAL))
    }
}

impl DuplicateIds {
    pub fn push(&mut self, id: &Id<'_>) -> Result<(), Error> {
        let key = DirectoryEntry::key(id.borrowed());
        Ok(self.0.push(key.tile, key.curve, |out| Change::at(out, Action::Put, &key))?)
    }

    pub fn find(self) -> Result<Option<Id<'static>>, Error> {
        match self.0.finish()?.read(|_| Ok(())) {
            Ok(()) => Ok(None),
            Err(LoadError::Repeated(id)) => Ok(Some(id)),
            Err(failure) => Err(failure.into()),
        }
    }
}
