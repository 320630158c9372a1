//! Writing one increment: files of blocks, and then the list of their checksums. Until that list exists, it is not part of the backup.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use meander_remote::PIECE_BYTES;
use sha2::{Digest, Sha256};

use crate::location::Location;
use crate::manifest::FORMATS;
use crate::names;

/// Dropped before it is sealed, it takes its files in a folder with it. Those in a bucket need [`Draft::discard`].
pub struct Draft<'a> {
    location: &'a Location,
    increment: u32,
    folder: String,
    files: Vec<String>,
    sums: String,
    pub bytes: u64,
}

impl<'a> Draft<'a> {
    pub fn new(location: &'a Location, increment: u32) -> Self {
        let is_flat = increment == 0 && matches!(location, Location::Folder(_));
        let folder = if is_flat { String::new() } else { names::new_folder(increment) };
        Self { location, increment, folder, files: Vec::new(), sums: String::new(), bytes: 0 }
    }

    pub fn format(&self) -> u32 {
        FORMATS[usize::from(!self.folder.is_empty())]
    }

    pub fn create(&mut self, name: &str) -> Result<Writer<'_, 'a>> {
        let name = format!("{}{name}", self.folder);
        let file = match self.location {
            Location::Folder(folder) => Some(self.create_local(folder, &name)?),
            Location::Bucket(_) => None,
        };
        Ok(Writer { draft: self, name, file, pending: Vec::new(), hash: Sha256::new(), pieces: 0 })
    }

    fn create_local(&mut self, folder: &Path, name: &str) -> Result<File> {
        let made =
            std::fs::create_dir_all(folder.join(&self.folder)).and_then(|()| File::create_new(folder.join(name)));
        let file = made.with_context(|| self.cannot_write(name))?;
        self.files.push(name.into());
        Ok(file)
    }

    fn cannot_write(&self, name: &str) -> String {
        format!("cannot write {}", self.location.show(name))
    }

    /// Fails if another run has made this increment meanwhile.
    pub async fn seal(&mut self) -> Result<()> {
        let name = names::sums_file(self.increment);
        self.bytes += self.sums.len() as u64;
        let is_sealed = match self.location {
            Location::Folder(folder) => self.seal_local(folder, &name)?,
            Location::Bucket(bucket) => {
                // After an error the list may exist all the same, and then its files must.
                let files = std::mem::take(&mut self.files);
                let is_sealed = bucket.create(&name, self.sums.clone().into()).await?;
                self.files = if is_sealed { Vec::new() } else { files };
                is_sealed
            }
        };
        ensure!(is_sealed, "another backup was written to {} meanwhile", self.location.show(""));
        Ok(())
    }

    fn seal_local(&mut self, folder: &Path, name: &str) -> Result<bool> {
        let unfinished = format!("{}{name}.part", self.folder);
        let (mut file, from, to) =
            (self.create_local(folder, &unfinished)?, folder.join(&unfinished), folder.join(name));
        let sync = |folder: &Path| File::open(folder)?.sync_all();
        let seal = || -> io::Result<()> {
            file.write_all(self.sums.as_bytes())?;
            file.sync_all()?;
            sync(&folder.join(&self.folder))?;
            sync(folder)?;
            // A link replaces nothing, but not every file system has links.
            match std::fs::hard_link(&from, &to) {
                Err(_) if !to.exists() => return std::fs::rename(&from, &to),
                // Over NFS a link that was made can be reported as failed.
                Err(_) if std::fs::read(&to)? != self.sums.as_bytes() => return Err(ErrorKind::AlreadyExists.into()),
                _ => std::fs::remove_file(&from).ok(),
            };
            Ok(())
        };
        match { seal }() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
            sealed => sealed.with_context(|| self.cannot_write(name))?,
        }
        self.files.clear();
        sync(folder).map(|()| true).with_context(|| self.cannot_write(""))
    }

    pub async fn discard(&mut self) {
        self.location.remove(&self.files).await;
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.location.remove_local(&self.files);
    }
}

pub struct Writer<'d, 'a> {
    draft: &'d mut Draft<'a>,
    name: String,
    /// In a bucket there is none, and each piece is an object.
    file: Option<File>,
    pending: Vec<u8>,
    /// Of the file, or of the piece.
    hash: Sha256,
    pieces: usize,
}

impl Writer<'_, '_> {
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        for part in bytes.chunks(PIECE_BYTES) {
            if self.pending.len() + part.len() > PIECE_BYTES {
                self.flush().await?;
            }
            self.pending.extend_from_slice(part);
        }
        Ok(())
    }

    pub async fn block(&mut self, bytes: &[u8]) -> Result<()> {
        self.write(&(bytes.len() as u64).to_le_bytes()).await?;
        self.write(bytes).await
    }

    async fn flush(&mut self) -> Result<()> {
        self.hash.update(&self.pending);
        self.draft.bytes += self.pending.len() as u64;
        if let Some(file) = &mut self.file {
            file.write_all(&self.pending).with_context(|| self.draft.cannot_write(&self.name))?;
            self.pending.clear();
        } else if let Location::Bucket(bucket) = self.draft.location {
            let name = names::piece(&self.name, self.pieces);
            let is_made = bucket.create(&name, std::mem::take(&mut self.pending).into()).await?;
            ensure!(is_made, "{} exists already", bucket.url(&name));
            self.list(&name);
            self.draft.files.push(name);
            self.pieces += 1;
        }
        Ok(())
    }

    fn list(&mut self, name: &str) {
        self.draft.sums += &format!("{:x}  {name}\n", self.hash.finalize_reset());
    }

    pub async fn finish(mut self) -> Result<()> {
        self.flush().await?;
        if let Some(file) = &self.file {
            file.sync_all().with_context(|| self.draft.cannot_write(&self.name))?;
            self.list(&self.name.clone());
        }
        Ok(())
    }
}
