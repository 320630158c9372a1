//! The files of a load that are given as URLs. What is said of their copies is said of the URLs.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};
use futures::future::BoxFuture;
use meander_remote::{Download, DownloadProgress, is_url};

use crate::Observer;

pub struct Downloads<'a> {
    copies: Vec<Download>,
    observer: &'a dyn Observer,
}

impl<'a> Downloads<'a> {
    /// Puts the path of a copy in the place of each URL.
    pub async fn fetch(files: &mut [PathBuf], observer: &'a dyn Observer) -> Result<Self> {
        let (mut copies, progress) = (Vec::new(), DownloadProgress::default());
        for file in files.iter_mut().filter(|file| is_url(file)) {
            let (url, counts) =
                (file.to_string_lossy().into_owned(), || (progress.done.load(Relaxed), progress.total.load(Relaxed)));
            let copy = tokio::select! {
                copy = observer.track("downloading", counts, Download::fetch(&url, &progress)) => copy?,
                () = observer.cancelled() => bail!("interrupted"),
            };
            file.clone_from(&copy.path);
            copies.push(copy);
        }
        Ok(Self { copies, observer })
    }

    pub fn with_origins(&self, message: String) -> String {
        self.copies.iter().fold(message, |message, copy| copy.with_origin(&message))
    }
}

impl Observer for Downloads<'_> {
    fn notice(&self, notice: &str) {
        self.observer.notice(&self.with_origins(notice.into()));
    }

    fn progress(&self, phase: &'static str, done: u64, total: u64) {
        self.observer.progress(phase, done, total);
    }

    fn cancelled(&self) -> BoxFuture<'static, ()> {
        self.observer.cancelled()
    }
}
