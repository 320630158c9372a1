//! The store's directory: its lock, its free space, and which of the files in it are spoken for.
//!
//! A file is registered before it is made and forgotten after it is removed, so one that a listing finds and the
//! register lacks is a leftover.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::{Error, Result};

const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "meander-store ";
const VERSION: &str = "1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Run,
    Journal,
}

impl Kind {
    const ALL: [Self; 2] = [Self::Run, Self::Journal];

    fn folder(self) -> &'static str {
        match self {
            Self::Run => "runs",
            Self::Journal => "journal",
        }
    }

    fn extension(self) -> &'static str {
        match self {
            Self::Run => "run",
            Self::Journal => "log",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub kind: Kind,
    pub number: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Draft,
    /// The manifests or the journal. Only a fold removes such a file.
    Store,
}

/// Keeps other processes out of a directory.
pub struct Lock(File);

impl Lock {
    /// Makes the directory if need be, and checks its format.
    pub fn take(root: &Path) -> Result<Self> {
        fs::create_dir_all(root).map_err(Error::at(root))?;
        let path = root.join(FORMAT_FILE);
        let failed = Error::at(&path);
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path).map_err(&failed)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(root.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let mut lock = Self(file);
        let mut format = Vec::new();
        (&lock.0).take(64).read_to_end(&mut format).map_err(&failed)?;
        if format.is_empty() {
            let line = format!("{FORMAT_PREFIX}{VERSION}\n");
            lock.0.write_all(line.as_bytes()).and_then(|()| lock.0.sync_all()).map_err(&failed)?;
            return Ok(lock);
        }
        match String::from_utf8_lossy(&format).trim().trim_start_matches(FORMAT_PREFIX) {
            VERSION => Ok(lock),
            found => Err(Error::Version { path: path.clone(), found: found.into() }),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the descriptor.
        let _ = self.0.unlock();
    }
}

pub struct Files {
    root: PathBuf,
    headroom: u64,
    next: AtomicU64,
    register: Mutex<BTreeMap<Name, Owner>>,
}

impl Files {
    pub fn open(root: &Path, headroom: u64) -> Result<Arc<Self>> {
        let files = Self { root: root.into(), headroom, next: AtomicU64::new(1), register: Mutex::default() };
        for kind in Kind::ALL {
            let folder = root.join(kind.folder());
            fs::create_dir_all(&folder).map_err(Error::at(&folder))?;
            for name in files.on_disk(kind)? {
                files.next.fetch_max(name.number.saturating_add(1), Ordering::Relaxed);
            }
        }
        Ok(Arc::new(files))
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, name: Name) -> PathBuf {
        self.root.join(format!("{}/{:010}.{}", name.kind.folder(), name.number, name.kind.extension()))
    }

    /// The bytes free on the disk. A disk that cannot say is taken to have room: a write will tell.
    pub fn free(&self) -> u64 {
        rustix::fs::statvfs(&self.root).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    pub fn check_room(&self) -> Result<()> {
        self.check_free(self.headroom)
    }

    pub fn check_free(&self, bytes: u64) -> Result<()> {
        if self.free() < bytes { Err(Error::Full(self.root.clone())) } else { Ok(()) }
    }

    pub fn create(self: &Arc<Self>, kind: Kind) -> Result<(Draft, File)> {
        let name = Name { kind, number: self.next.fetch_add(1, Ordering::Relaxed) };
        self.register.lock().insert(name, Owner::Draft);
        let draft = Draft { files: self.clone(), name, path: self.path(name) };
        let file = File::options().read(true).write(true).create_new(true).open(&draft.path);
        let file = file.map_err(Error::at(&draft.path))?;
        Ok((draft, file))
    }

    /// Records that the manifests or the journal need a file, whether or not it exists.
    pub fn keep(&self, name: Name) {
        self.next.fetch_max(name.number.saturating_add(1), Ordering::Relaxed);
        self.register.lock().insert(name, Owner::Store);
    }

    pub fn kept(&self) -> Vec<Name> {
        self.register.lock().iter().filter(|(_, owner)| **owner == Owner::Store).map(|(name, _)| *name).collect()
    }

    pub fn remove(&self, name: Name) -> Result<()> {
        let path = self.path(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(Error::at(&path)(error)),
            _ => self.register.lock().remove(&name),
        };
        Ok(())
    }

    /// Makes the names of new files durable.
    pub fn sync_names(&self, kind: Kind) -> Result<()> {
        sync_folder(&self.root.join(kind.folder()))
    }

    /// In the order in which they were made.
    pub fn on_disk(&self, kind: Kind) -> Result<Vec<Name>> {
        let mut names: Vec<_> = self.list(kind)?.into_iter().filter_map(|(_, name)| name).collect();
        names.sort();
        Ok(names)
    }

    pub fn leftovers(&self) -> Result<Vec<PathBuf>> {
        let register = self.register.lock();
        let mut found = self.list(Kind::Run)?;
        found.extend(self.list(Kind::Journal)?);
        found.retain(|(_, name)| !name.is_some_and(|name| register.contains_key(&name)));
        Ok(found.into_iter().map(|(path, _)| path).collect())
    }

    /// Removes the runs that nothing keeps. A file that the store cannot have made is left alone.
    pub fn remove_orphans(&self) -> Result<()> {
        let mut names = self.on_disk(Kind::Run)?;
        names.retain(|name| !self.register.lock().contains_key(name));
        names.into_iter().try_for_each(|name| self.remove(name))
    }

    fn list(&self, kind: Kind) -> Result<Vec<(PathBuf, Option<Name>)>> {
        let folder = self.root.join(kind.folder());
        let named = |path: PathBuf| {
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
            let name = number.map(|number| Name { kind, number }).filter(|name| self.path(*name) == path);
            (path, name)
        };
        let listing = fs::read_dir(&folder).and_then(|entries| entries.map(|entry| Ok(named(entry?.path()))).collect());
        listing.map_err(Error::at(&folder))
    }
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::at(folder))
}

/// A new file, which is removed when this is dropped unless the store has been told to keep it.
pub struct Draft {
    pub files: Arc<Files>,
    pub name: Name,
    pub path: PathBuf,
}

impl Draft {
    pub fn keep(self) {
        self.files.keep(self.name);
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let unkept = self.files.register.lock().get(&self.name) == Some(&Owner::Draft);
        if unkept && self.files.remove(self.name).is_err() {
            // The next fold removes every kept file that no manifest names.
            self.files.keep(self.name);
        }
    }
}
