//! The sled database: the caller's meta values, each table's manifest, and the journal position that they are as of.
//!
//! A value is stored in chunks, because sled moves larger ones to files that it never syncs. A chunk's key is a byte
//! for the kind of value, the value's own key and the chunk's number.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::apply::Tables;
use crate::codec::Decoder;
use crate::files::sync_folder;
use crate::manifest::{self, Runs};
use crate::{Damage, Error, Result, View};

const META: u8 = b'm';
const MANIFEST: u8 = b't';
const SEQUENCE: u8 = b's';

const CHUNK_BYTES: usize = 4000;
const CACHE_BYTES: u64 = 4 << 20;
const MANIFEST_VERSION: u8 = 1;

const OPEN_ATTEMPTS: u32 = 500;
const OPEN_PAUSE: Duration = Duration::from_millis(10);

pub struct Db {
    sled: sled::Db,
    path: PathBuf,
    /// sled's own file. Its `flush` is not an fsync.
    file: File,
    /// Held while a value's chunks are read or replaced.
    chunks: Mutex<()>,
}

impl Db {
    /// The caller holds the directory's lock.
    pub fn open(root: &Path) -> Result<Self> {
        let path = root.join("sled");
        let mut attempts = 0;
        let sled = loop {
            attempts += 1;
            match sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).open() {
                // sled's threads let go of its own lock a moment after it is dropped.
                Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                    if attempts == OPEN_ATTEMPTS {
                        return Err(Error::Locked(root.into()));
                    }
                    std::thread::sleep(OPEN_PAUSE);
                }
                opened => break opened.map_err(|error| failure(&path, error))?,
            }
        };
        let file = File::open(path.join("db")).map_err(Error::at(&path))?;
        let db = Self { sled, path, file, chunks: Mutex::default() };
        // What a killed process left in the page cache is about to be relied on.
        db.sync()?;
        sync_folder(&db.path)?;
        Ok(db)
    }

    pub fn meta(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(self.read(META, prefix)?.into_iter().collect())
    }

    pub fn set_meta(&self, values: &[(Vec<u8>, Option<Vec<u8>>)]) -> Result<()> {
        self.commit(values.iter().map(|(key, value)| ((META, &key[..]), value.as_deref())).collect())
    }

    /// The last checkpoint, and the number of the last operation in it.
    pub fn load(&self, runs: &mut Runs<'_>) -> Result<(Tables, u64)> {
        let damaged = |error| match error {
            Error::Malformed(_) => Damage::of_file(&self.path, "a manifest is malformed").into(),
            error => error,
        };
        let mut tables = Tables::default();
        let mut load = |table: &[u8], manifest: &[u8]| {
            let mut input = Decoder(manifest);
            match input.u8()? {
                MANIFEST_VERSION => {}
                found => return Err(Error::Version { path: self.path.clone(), found: found.to_string() }),
            }
            tables.set(Decoder(table).u64()?, View { replicas: manifest::decode(&mut input, runs)?.into() });
            Ok(())
        };
        self.read(MANIFEST, &[])?.iter().try_for_each(|(table, manifest)| load(table, manifest)).map_err(damaged)?;
        let sequence = self.read(SEQUENCE, &[])?.values().next().map_or(Ok(0), |value| Decoder(value).u64());
        Ok((tables, sequence.map_err(|error| damaged(error.into()))?))
    }

    /// Saves tables whose runs are all in files, as of the operation numbered `sequence`.
    pub fn checkpoint(&self, tables: &Tables, sequence: u64) -> Result<()> {
        let mut manifests = BTreeMap::new();
        for (table, view) in &tables.0 {
            let mut manifest = vec![MANIFEST_VERSION];
            manifest::encode(&mut manifest, &view.replicas);
            manifests.insert(table.to_le_bytes().to_vec(), manifest);
        }
        let (saved, sequence) = (self.read(MANIFEST, &[])?, sequence.to_le_bytes());
        let mut values = BTreeMap::from([((SEQUENCE, &[][..]), Some(&sequence[..]))]);
        values.extend(saved.keys().map(|table| ((MANIFEST, &table[..]), None)));
        values.extend(manifests.iter().map(|(table, manifest)| ((MANIFEST, &table[..]), Some(&manifest[..]))));
        self.commit(values)
    }

    fn read(&self, kind: u8, prefix: &[u8]) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let _chunks = self.chunks.lock();
        let mut values = BTreeMap::<_, Vec<u8>>::new();
        for chunk in self.sled.scan_prefix([&[kind], prefix].concat()) {
            let (stored, bytes) = chunk.map_err(|error| failure(&self.path, error))?;
            // A shorter key can seem to have the prefix, with the help of its chunk's number.
            if let Some(key) = stored.get(1..stored.len().saturating_sub(4)).filter(|key| key.starts_with(prefix)) {
                values.entry(key.to_vec()).or_default().extend_from_slice(&bytes);
            }
        }
        Ok(values)
    }

    /// Sets and removes values, atomically and durably. A chunk that stays the same is not written.
    fn commit(&self, values: BTreeMap<(u8, &[u8]), Option<&[u8]>>) -> Result<()> {
        let failed = |error| failure(&self.path, error);
        let chunks = self.chunks.lock();
        let mut batch = sled::Batch::default();
        for ((kind, key), value) in values {
            // An empty value has one chunk, which is empty.
            let mut pieces = value.into_iter().flat_map(|value| {
                let empty = value.is_empty().then_some(value);
                value.chunks(CHUNK_BYTES).chain(empty)
            });
            for number in 0u32.. {
                let stored = [&[kind], key, &number.to_be_bytes()].concat();
                match (pieces.next(), self.sled.get(&stored).map_err(failed)?) {
                    (None, None) => break,
                    (None, Some(_)) => batch.remove(stored),
                    (Some(piece), Some(old)) if *piece == *old => {}
                    (Some(piece), _) => batch.insert(stored, piece),
                }
            }
        }
        self.sled.apply_batch(batch).map_err(failed)?;
        drop(chunks);
        self.sync()
    }

    fn sync(&self) -> Result<()> {
        self.sled.flush().map_err(|error| failure(&self.path, error))?;
        self.file.sync_data().map_err(Error::at(&self.path))
    }
}

fn failure(path: &Path, error: sled::Error) -> Error {
    match error {
        sled::Error::Io(error) => Error::at(path)(error),
        sled::Error::Corruption { .. } => Damage::of_file(path, error).into(),
        error => Error::at(path)(io::Error::other(error)),
    }
}
