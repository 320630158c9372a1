//! `meander bench --watch`: how long after its acknowledgement a write reaches a reader of the change feed.

use std::sync::mpsc;
use std::thread::{Scope, ScopedJoinHandle};
use std::time::Instant;

use anyhow::{Context, anyhow};
use meander_client::{Client, Id, Watch};
use tokio::sync::oneshot;

use crate::args::target::Target;

/// The id of each change or event, and when it came.
type Arrivals = Vec<(i64, Instant)>;

/// A reader with a thread and connections of its own.
pub struct Reader<'scope> {
    thread: ScopedJoinHandle<'scope, anyhow::Result<Arrivals>>,
    stop: oneshot::Sender<()>,
}

impl<'scope> Reader<'scope> {
    /// Returns once it is watching, or has failed.
    pub fn start(
        scope: &'scope Scope<'scope, '_>,
        target: &'scope Target,
        collection: &'scope str,
        zones: Option<&'scope str>,
    ) -> Self {
        let ((ready, is_ready), (stop, stopped)) = (mpsc::channel::<()>(), oneshot::channel());
        let read = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(async { read(&target.connect().await?, collection, zones, ready, stopped).await })
        };
        let thread = scope.spawn(read);
        is_ready.recv().ok();
        Self { thread, stop }
    }

    /// Waits until it has read all that has been written.
    pub fn finish(self) -> anyhow::Result<Arrivals> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("the reader failed"))?
    }
}

async fn read(
    client: &Client,
    collection: &str,
    zones: Option<&str>,
    ready: mpsc::Sender<()>,
    mut stopped: oneshot::Receiver<()>,
) -> anyhow::Result<Arrivals> {
    let mut changes = client.watch(&zones.into_iter().fold(Watch::new(collection), Watch::zones)).await?;
    drop(ready);
    let (mut arrivals, mut end) = (Vec::new(), None);
    loop {
        let (batch, now) = (changes.next().await?.context("the feed has ended")?, Instant::now());
        for change in batch.iter() {
            if let Id::Integer(id) = change?.id() {
                arrivals.push((id, now));
            }
        }
        if end.is_none() && stopped.try_recv() == Err(oneshot::error::TryRecvError::Closed) {
            end = Some(client.router().start_of(&Watch::new(collection)).await?.time);
        }
        if end.is_some_and(|end| batch.cursor().time >= end) {
            return Ok(arrivals);
        }
    }
}
