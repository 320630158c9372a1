//! Where a backup is: a folder, or a prefix in a bucket.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytes::Bytes;
use meander_remote::Bucket;

/// The size of each file, by its name with slashes.
pub type Listing = BTreeMap<String, u64>;

/// object_store can write to a folder too, but does not sync what it writes.
pub enum Location {
    Folder(PathBuf),
    Bucket(Box<Bucket>),
}

impl Location {
    pub fn at(path: &Path) -> Result<Self> {
        let bucket = path.to_str().and_then(Bucket::at).transpose()?;
        Ok(bucket.map_or_else(|| Self::Folder(path.into()), |bucket| Self::Bucket(bucket.into())))
    }

    /// A file's name in messages. An empty one stands for the location.
    pub fn show(&self, name: &str) -> String {
        match self {
            Self::Folder(folder) if name.is_empty() => folder.display().to_string(),
            Self::Folder(folder) => folder.join(name).display().to_string(),
            Self::Bucket(bucket) => bucket.url(name),
        }
    }

    /// In a folder, only the folders that `is_own` are looked into. Others are listed as if they were files.
    pub async fn list(&self, is_own: fn(&str) -> bool) -> Result<Listing> {
        let folder = match self {
            Self::Folder(folder) => folder,
            Self::Bucket(bucket) => return bucket.list().await,
        };
        let list = |folder: &Path| -> io::Result<Listing> {
            let describe = |entry: std::fs::DirEntry| {
                (entry.file_name().to_string_lossy().into(), entry.path().metadata().map_or(0, |own| own.len()))
            };
            std::fs::read_dir(folder)?.map(|entry| entry.map(describe)).collect()
        };
        let read = |name: &str| list(&folder.join(name)).with_context(|| format!("cannot read {}", self.show(name)));
        let mut listing = read("")?;
        listing.remove("lost+found");
        for (name, _) in Vec::from_iter(listing.extract_if(.., |name, _| is_own(name))) {
            listing.extend(read(&name)?.into_iter().map(|(file, size)| (format!("{name}/{file}"), size)));
        }
        Ok(listing)
    }

    pub async fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = match self {
            _ if range.is_empty() => return Ok(Bytes::new()),
            Self::Bucket(bucket) => return bucket.read(name, range).await,
            Self::Folder(_) => vec![0; (range.end - range.start) as usize],
        };
        let read = File::open(self.local(name)).and_then(|file| file.read_exact_at(&mut bytes, range.start));
        read.map(|()| bytes.into()).with_context(|| format!("cannot read {}", self.show(name)))
    }

    fn local(&self, name: &str) -> PathBuf {
        if let Self::Folder(folder) = self { folder.join(name) } else { PathBuf::new() }
    }

    /// Gives up at the first file that cannot be removed. What is left does no harm.
    pub async fn remove(&self, names: &[String]) {
        let Self::Bucket(bucket) = self else { return self.remove_local(names) };
        for name in names {
            if bucket.remove(name).await.is_err() {
                return;
            }
        }
    }

    /// Also removes the folders within that this leaves empty.
    pub fn remove_local(&self, names: &[String]) {
        let Self::Folder(folder) = self else { return };
        for name in names {
            std::fs::remove_file(folder.join(name)).ok();
            name.split_once('/').map(|(parent, _)| std::fs::remove_dir(folder.join(parent)));
        }
    }
}
