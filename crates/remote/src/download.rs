//! Copying a load's files from a URL into a temporary folder, since readers seek in them and may read them twice.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::{StatusCode, Url};
use tempfile::TempDir;

use crate::{Bucket, PIECE_BYTES};

/// The files that a Shapefile's reader looks for beside it.
const SHAPEFILE_PARTS: [&str; 4] = ["shx", "dbf", "prj", "cpg"];
const SILENCE: Duration = Duration::from_secs(60);

pub fn is_url(file: &Path) -> bool {
    file.to_str().is_some_and(|file| ["s3://", "https://", "http://"].iter().any(|scheme| file.starts_with(scheme)))
}

/// Bytes so far, and of all the files that have been begun.
#[derive(Default)]
pub struct DownloadProgress {
    pub done: AtomicU64,
    pub total: AtomicU64,
}

/// A copy, which is deleted when this is dropped.
pub struct Download {
    folder: TempDir,
    /// What the URL named: a file in the folder, or the folder.
    pub path: PathBuf,
    /// What the folder stands for. It has no password and no query, either of which may be a secret.
    origin: String,
}

impl Download {
    pub async fn fetch(url: &str, progress: &DownloadProgress) -> Result<Self> {
        let folder =
            tempfile::Builder::new().prefix("meander-download-").tempdir().context("cannot make a temporary folder")?;
        let mut download = Self { path: folder.path().into(), folder, origin: String::new() };
        match Bucket::at(url) {
            Some(bucket) => download.fetch_objects(url, bucket?, progress).await?,
            None => download.fetch_page(url, progress).await?,
        }
        Ok(download)
    }

    /// A message about the copy, as one about the original.
    pub fn with_origin(&self, message: &str) -> String {
        message.replace(&*self.folder.path().to_string_lossy(), &self.origin)
    }

    fn create(&self, name: &str) -> Result<File> {
        let is_inside = Path::new(name).components().all(|own| matches!(own, std::path::Component::Normal(_)));
        ensure!(is_inside, "{name:?} cannot name a file");
        let path = self.folder.path().join(name);
        let made = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| File::create_new(&path));
        made.with_context(|| format!("cannot write {}", path.display()))
    }

    /// An object, or else every object under a prefix.
    async fn fetch_objects(&mut self, url: &str, whole: Bucket, progress: &DownloadProgress) -> Result<()> {
        let (mut objects, mut parent) = (Vec::new(), None);
        if let Some((folder, name)) = url.rsplit_once('/').filter(|(_, name)| !name.is_empty())
            && let Some(bucket) = Bucket::at(folder).transpose()?
            && let Some(size) = bucket.size(name).await?
        {
            self.path.push(name);
            objects.push((name.to_string(), size));
            for part in parts_of(name) {
                objects.extend(bucket.size(&part).await?.map(|size| (part, size)));
            }
            parent = Some(bucket);
        } else {
            objects.extend(whole.list().await?.into_iter().filter(|(_, size)| *size > 0));
            ensure!(!objects.is_empty(), "there is no object {url}, and none under it");
        }
        let bucket = parent.unwrap_or(whole);
        self.origin = bucket.url("");
        progress.total.fetch_add(objects.iter().map(|(_, size)| size).sum(), Relaxed);
        for (name, size) in objects {
            let mut file = self.create(&name)?;
            for start in (0..size).step_by(PIECE_BYTES) {
                let piece = bucket.read(&name, start..size.min(start + PIECE_BYTES as u64)).await?;
                save(&mut file, &piece, progress)?;
            }
        }
        Ok(())
    }

    async fn fetch_page(&mut self, url: &str, progress: &DownloadProgress) -> Result<()> {
        let mut url = Url::parse(url).map_err(|error| anyhow!("a URL to load is malformed: {error}"))?;
        let (folder, last) =
            url.path().rsplit_once('/').map(|(a, b)| (a.to_string(), b.to_string())).unwrap_or_default();
        self.origin = format!("{}{folder}", url.origin().ascii_serialization());
        let local = |name: &str| match percent_encoding::percent_decode_str(name).decode_utf8_lossy() {
            name if name.is_empty() => "download".into(),
            name => name.replace(['/', '\0'], "_"),
        };
        let client = reqwest::Client::builder()
            .user_agent(concat!("meander/", env!("CARGO_PKG_VERSION")))
            .https_only(url.scheme() == "https")
            .connect_timeout(SILENCE)
            .read_timeout(SILENCE)
            .build()?;
        self.path.push(local(&last));
        for name in [last.clone()].into_iter().chain(parts_of(&last)) {
            url.set_path(&format!("{folder}/{name}"));
            let shown = format!("cannot read {}/{name}", self.origin);
            let failed =
                |error: reqwest::Error| anyhow!("{shown}: {}", anyhow::Error::new(error.without_url()).root_cause());
            let mut response = client.get(url.clone()).send().await.map_err(failed)?;
            match response.status() {
                StatusCode::OK => {}
                // S3 says the second of an object that does not exist.
                StatusCode::NOT_FOUND | StatusCode::FORBIDDEN if name != last => continue,
                status => bail!("{shown}: the server answered {status}"),
            }
            progress.total.fetch_add(response.content_length().unwrap_or(0), Relaxed);
            let mut file = self.create(&local(&name))?;
            while let Some(piece) = response.chunk().await.map_err(failed)? {
                save(&mut file, &piece, progress)?;
            }
        }
        Ok(())
    }
}

fn save(file: &mut File, piece: &[u8], progress: &DownloadProgress) -> Result<()> {
    progress.done.fetch_add(piece.len() as u64, Relaxed);
    file.write_all(piece).context("cannot write a download to the temporary folder, which TMPDIR names")
}

/// The other files of a Shapefile, in the case of its own extension.
fn parts_of(name: &str) -> Vec<String> {
    match name.rsplit_once('.') {
        Some((stem, "shp")) => SHAPEFILE_PARTS.map(|part| format!("{stem}.{part}")).into(),
        Some((stem, "SHP")) => SHAPEFILE_PARTS.map(|part| format!("{stem}.{}", part.to_uppercase())).into(),
        _ => Vec::new(),
    }
}
