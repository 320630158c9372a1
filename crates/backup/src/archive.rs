//! Reading a backup: its finished increments, and their files. Whatever is read is checked against its checksum.

use std::collections::{BTreeMap, VecDeque};

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes, BytesMut};
use meander_remote::PIECE_BYTES;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::location::{Listing, Location};
use crate::manifest::{FORMATS, Manifest};
use crate::names::{self, MANIFEST};

pub struct Archive {
    pub location: Location,
    pub listing: Listing,
    /// The oldest first.
    pub increments: Vec<Increment>,
}

pub struct Increment {
    pub number: u32,
    pub files: Files,
    pub manifest: Manifest,
}

/// What an increment's list of checksums says.
pub struct Files {
    list: String,
    /// That of the list itself, by which the next increment names this one.
    pub checksum: String,
    folder: String,
    checksums: BTreeMap<String, String>,
}

impl Files {
    pub fn lists(&self, name: &str) -> bool {
        self.checksums.contains_key(name)
    }
}

impl Archive {
    /// One with no increments yet.
    pub async fn list(location: Location) -> Result<Self> {
        let listing = location.list(|name| names::folder_increment(name).is_some()).await?;
        Ok(Self { location, listing, increments: Vec::new() })
    }

    /// Reads the manifests of the increments up to `last`. There may be none.
    pub async fn read_increments(mut self, last: Option<u32>) -> Result<Self> {
        let mut numbers = Vec::from_iter(self.listing.keys().filter_map(|name| names::sealed_increment(name)));
        numbers.retain(|number| last.is_none_or(|last| *number <= last));
        numbers.sort_unstable();
        for number in numbers {
            let files = self.files(number).await?;
            let manifest = self.manifest(&files).await?;
            // A first increment and a plain backup may have been begun at the same time. Each is whole.
            if manifest.previous.is_none() {
                self.increments.clear();
            }
            let previous = self.increments.last().map(|own| &own.files.checksum);
            let needed = self.damaged(&names::sums_file(number.saturating_sub(1)));
            ensure!(
                manifest.previous.as_ref() == previous,
                "{needed}: it is missing, or not the one that increment {number} follows"
            );
            self.increments.push(Increment { number, files, manifest });
        }
        Ok(self)
    }

    async fn files(&self, increment: u32) -> Result<Files> {
        let list = names::sums_file(increment);
        let bytes = self.location.read(&list, 0..self.listing.get(&list).copied().unwrap_or(0)).await?;
        let lines = str::from_utf8(&bytes).with_context(|| self.damaged(&list))?.lines();
        let checksums = lines.map(|line| line.split_once("  ").map(|(sum, name)| (name.to_string(), sum.to_string())));
        let checksums: BTreeMap<_, _> = checksums.collect::<Option<_>>().with_context(|| self.damaged(&list))?;
        let folder = checksums.keys().find_map(|name| name.strip_suffix(MANIFEST)).unwrap_or_default().into();
        Ok(Files { list, checksum: format!("{:x}", Sha256::digest(&bytes)), folder, checksums })
    }

    async fn manifest(&self, files: &Files) -> Result<Manifest> {
        let mut reader = self.file(files, MANIFEST)?;
        while reader.fill().await? {}
        let damaged = || self.damaged(&format!("{}{MANIFEST}", files.folder));
        let json: Value = serde_json::from_slice(&reader.buffer).with_context(damaged)?;
        let (format, release) = (&json["format"], &json["release"]);
        let is_known = FORMATS.into_iter().any(|known| *format == known);
        ensure!(is_known, "the backup has format version {format}, which this Meander cannot read: use {release}");
        serde_json::from_value(json).with_context(damaged)
    }

    pub fn damaged(&self, name: &str) -> String {
        format!("the backup is damaged: {}", self.location.show(name))
    }

    /// Reads every file.
    pub async fn verify(&self) -> Result<()> {
        for (name, checksum) in self.increments.iter().flat_map(|own| &own.files.checksums) {
            let mut reader = self.reader([(name, checksum)].into());
            while reader.fill().await? {
                reader.buffer.clear();
            }
        }
        Ok(())
    }

    pub fn file<'a>(&'a self, files: &'a Files, name: &str) -> Result<Reader<'a>> {
        let path = format!("{}{name}", files.folder);
        let pieces =
            VecDeque::from_iter((0..).map_while(|number| files.checksums.get_key_value(&names::piece(&path, number))));
        ensure!(!pieces.is_empty(), "{}: it does not list {name}", self.damaged(&files.list));
        Ok(self.reader(pieces))
    }

    fn reader<'a>(&'a self, pieces: VecDeque<(&'a String, &'a String)>) -> Reader<'a> {
        Reader { archive: self, pieces, offset: 0, hash: Sha256::new(), buffer: BytesMut::new() }
    }
}

/// A file is known to be sound once it has been read to its end.
pub struct Reader<'a> {
    archive: &'a Archive,
    /// The names and checksums of those that are left. The offset and the hash are of the first.
    pieces: VecDeque<(&'a String, &'a String)>,
    offset: u64,
    hash: Sha256,
    buffer: BytesMut,
}

impl Reader<'_> {
    /// Says whether there was anything left to read.
    async fn fill(&mut self) -> Result<bool> {
        let Some((name, checksum)) = self.pieces.front().copied() else { return Ok(false) };
        let damaged = self.archive.damaged(name);
        let size = *self.archive.listing.get(name).with_context(|| format!("{damaged}: it is missing"))?;
        let end = size.min(self.offset + PIECE_BYTES as u64);
        let bytes = self.archive.location.read(name, self.offset..end).await?;
        self.hash.update(&bytes);
        self.buffer.extend_from_slice(&bytes);
        self.offset = end;
        if end == size {
            ensure!(
                format!("{:x}", self.hash.finalize_reset()) == *checksum,
                "{damaged}: it does not match its checksum"
            );
            self.pieces.pop_front();
            self.offset = 0;
        }
        Ok(true)
    }

    /// Nothing at the end of the file.
    pub async fn next_block(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some((length, rest)) = self.buffer.split_first_chunk()
                && rest.len() as u64 >= u64::from_le_bytes(*length)
            {
                let length = self.buffer.get_u64_le() as usize;
                return Ok(Some(self.buffer.split_to(length).freeze()));
            }
            if !self.fill().await? {
                ensure!(self.buffer.is_empty(), "{}: a file ends within a block", self.archive.damaged(""));
                return Ok(None);
            }
        }
    }
}
