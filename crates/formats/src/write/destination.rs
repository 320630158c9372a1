//! Where an export goes. A file gets its name only once it is whole and on disk.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::write::GzEncoder;
use tempfile::NamedTempFile;

use crate::error::{Error, Result};

pub struct Destination {
    out: Out,
    name: String,
    /// The file being written, and the path that it will take.
    partial: Option<(NamedTempFile, PathBuf)>,
    /// The last failure to write, which another crate's writer may have wrapped beyond recognition.
    failure: Option<io::Error>,
}

enum Out {
    Plain(Box<dyn Write + Send>),
    Gzip(Box<GzEncoder<File>>),
}

impl Destination {
    pub fn stream(out: Box<dyn Write + Send>) -> Self {
        Self { out: Out::Plain(out), name: "the output".into(), partial: None, failure: None }
    }

    pub fn file(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let (file, partial) = open(path).map_err(|error| {
            let cause = match error.kind() {
                io::ErrorKind::NotFound => "its folder does not exist".into(),
                _ => error.to_string(),
            };
            Error::new(format!("cannot be written: {cause}")).about(&name)
        })?;
        let out = match name.to_ascii_lowercase().ends_with(".gz") {
            true => Out::Gzip(GzEncoder::new(file, Compression::fast()).into()),
            false => Out::Plain(Box::new(file)),
        };
        Ok(Self { out, name, partial, failure: None })
    }

    pub fn partial_path(&self) -> Option<&Path> {
        self.partial.as_ref().map(|(file, _)| file.path())
    }

    pub fn explain(&mut self, error: Error) -> Error {
        self.failure.take().map_or(error, Error::from).about(&self.name)
    }

    pub fn commit(self) -> Result<()> {
        let Self { out, name, partial, .. } = self;
        let commit = || -> io::Result<()> {
            match out {
                Out::Plain(mut out) => out.flush()?,
                Out::Gzip(out) => _ = out.finish()?,
            }
            let Some((partial, path)) = partial else { return Ok(()) };
            partial.as_file().sync_all()?;
            Ok(partial.persist(path).map(drop)?)
        };
        commit().map_err(|error| Error::from(error).about(name))
    }

    fn remember(&mut self, error: io::Error) -> io::Error {
        self.failure.insert(error).kind().into()
    }
}

fn open(path: &Path) -> io::Result<(File, Option<(NamedTempFile, PathBuf)>)> {
    let existing = path.metadata().ok();
    // A device or a pipe must not be replaced.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return Ok((File::create(path)?, None));
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let mut builder = tempfile::Builder::new();
    builder.prefix(".meander-").suffix(".partial").permissions(permissions);
    let partial = builder.tempfile_in(path.parent().unwrap_or(&path)).map_err(|error| error.kind())?;
    Ok((partial.as_file().try_clone()?, Some((partial, path))))
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match &mut self.out {
            Out::Plain(out) => out.write(bytes),
            Out::Gzip(out) => out.write(bytes),
        };
        written.map_err(|error| self.remember(error))
    }

    fn flush(&mut self) -> io::Result<()> {
        let Out::Plain(out) = &mut self.out else { return Ok(()) };
        out.flush().map_err(|error| self.remember(error))
    }
}
