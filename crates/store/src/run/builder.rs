//! Builds a replica's content straight into a file, past the journal.

use std::collections::BTreeSet;
use std::sync::Arc;

use meander_feature::{Action, Change, Digest, Key, KeyRange, Position};

use super::page::{Page, Picked};
use super::writer::RunWriter;
use crate::disk::files::{Files, PendingFile};
use crate::read::merge;
use crate::table::replica::Replica;
use crate::table::slice::Slice;
use crate::{Error, Result};

const FAILED: Error = Error::Invalid("a builder cannot be used after it has failed");
const DISORDER: Error = Error::Invalid("a builder's features must come in ascending key order");

/// Its file is removed if it is dropped.
pub struct Builder {
    files: Arc<Files>,
    /// `None` after a failure.
    writer: Option<RunWriter>,
    marks: BTreeSet<Key<'static>>,
    first: Option<Key<'static>>,
    last: Option<Key<'static>>,
}

impl Builder {
    pub(crate) fn new(files: &Arc<Files>, indexed: &[u32]) -> Result<Self> {
        files.check_room()?;
        let writer = Some(RunWriter::to_file(files, indexed));
        Ok(Self { files: files.clone(), writer, marks: BTreeSet::new(), first: None, last: None })
    }

    /// Takes whole Put changes in strictly ascending key order, each of which its Mark may follow.
    pub fn push(&mut self, chunk: &[u8]) -> Result<()> {
        self.take(chunk, false)
    }

    /// Takes a [copy](crate::View::copy), which has pages too. A few bytes of those can stand for many, so it must come
    /// from another store, and not from a client.
    pub fn push_copy(&mut self, chunk: &[u8]) -> Result<()> {
        self.take(chunk, true)
    }

    fn take(&mut self, mut chunk: &[u8], has_pages: bool) -> Result<()> {
        let mut writer = self.writer.take().ok_or(FAILED)?;
        self.files.check_room()?;
        let mut last: Option<Key<'_>> = self.last.take();
        while !chunk.is_empty() {
            if has_pages && let Some(page) = Page::unwrap_from(&mut chunk)? {
                let first = page.key(0)?;
                if last.is_some_and(|last| last >= first) {
                    return Err(DISORDER);
                }
                writer.push_picked(&Picked::whole(page.clone()))?;
                self.first.get_or_insert_with(|| first.into_owned());
                last = Some(page.key(page.len() - 1)?.into_owned());
                continue;
            }
            let change = Change::read(chunk)?;
            chunk = &chunk[change.bytes.len()..];
            let key = change.entry.key();
            match change.action {
                Action::Put if last.as_ref().is_none_or(|last| *last < key) => {
                    writer.push(&change.entry)?;
                    self.first.get_or_insert_with(|| key.clone().into_owned());
                    last = Some(key);
                }
                Action::Mark if last.as_ref() == Some(&key) => drop(self.marks.insert(key.into_owned())),
                Action::Put => return Err(DISORDER),
                _ => return Err(Error::Invalid("a builder takes only features, each followed by its mark if any")),
            }
        }
        (self.writer, self.last) = (Some(writer), last.map(Key::into_owned));
        Ok(())
    }

    /// Syncs the file. With no features there is none.
    pub fn finish(self) -> Result<Sealed> {
        let (slice, draft) = self.writer.ok_or(FAILED)?.finish()?;
        let content = Replica::new(KeyRange::ALL, Vec::<Slice>::from_iter(slice), self.marks);
        Ok(Sealed { content, ends: self.first.zip(self.last), draft })
    }
}

/// A replica's content, ready for [`Writer::install`](crate::Writer::install). Its file is removed if it is dropped.
pub struct Sealed {
    content: Replica,
    /// The first and the last key.
    ends: Option<(Key<'static>, Key<'static>)>,
    draft: Option<PendingFile>,
}

impl Sealed {
    /// No features, which takes no room.
    pub fn empty() -> Self {
        Self { content: Replica::new(KeyRange::ALL, Vec::new(), BTreeSet::new()), ends: None, draft: None }
    }

    /// The live features of `slices`, of which no two have one key.
    pub(crate) fn of(files: &Arc<Files>, slices: &[Slice]) -> Result<Self> {
        let mut writer = RunWriter::to_file(files, &[]);
        merge::copy(slices, &mut writer, || Ok(()))?;
        Builder { files: files.clone(), writer: Some(writer), marks: BTreeSet::new(), first: None, last: None }.finish()
    }

    pub fn digest(&self) -> Digest {
        self.content.digest
    }

    pub(crate) fn into_replica(
        self,
        range: KeyRange,
        position: Position,
        files: &Arc<Files>,
    ) -> Result<(Replica, Option<PendingFile>)> {
        if self.draft.as_ref().is_some_and(|draft| !Arc::ptr_eq(&draft.files, files)) {
            return Err(Error::Invalid("sealed features can be installed only in the store that built them"));
        }
        if self.ends.is_some_and(|(first, last)| !range.contains(&first) || !range.contains(&last)) {
            return Err(Error::Invalid("sealed features lie outside the range that they are installed as"));
        }
        Ok((Replica { range, position, ..self.content }, self.draft))
    }
}
