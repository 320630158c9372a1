//! One hook: a reader of the feed that posts each batch until it is taken, signed as Standard Webhooks says.

use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use meander_catalog::{ClusterError, CollectionId};
use meander_feature::Position;
use meander_geometry::Rect;
use meander_router::{ChangeCursor, Router, Start, Watch, hook_key};
use meander_rpc::HttpClient;
use meander_runtime::{Instant, unix_time};
use meander_wire::internal::{AssignedHook, HookProgress, Time};
use ring::{digest, hmac};
use tokio::sync::watch;

use super::json::ChangeEncoder;
use crate::endpoint::JSON;

const TIMEOUT: Duration = Duration::from_secs(10);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(100))
    .with_max_delay(Duration::from_secs(10))
    .without_max_times();

pub struct Progress {
    /// All up to this time has been delivered, and the last delivery ended at the other.
    cursor: Position,
    delivered: Position,
    /// Since when something has been waiting, in the time since 1970.
    waiting: Option<Duration>,
    /// When the cursor last moved.
    moved: Instant,
    failures: u64,
    last_error: Option<String>,
}

impl Progress {
    pub fn report(&self, id: u64) -> HookProgress {
        // A feed that has stopped may be holding changes back.
        let stalled =
            (self.moved.elapsed() > Duration::from_secs(2)).then(|| Duration::from_micros(self.cursor.micros));
        let lag = self.waiting.or(stalled).map(|since| unix_time().saturating_sub(since)).unwrap_or_default();
        HookProgress {
            id,
            cursor: Time::of(self.cursor),
            delivered: Time::of(self.delivered),
            lag_seconds: lag.as_secs_f64(),
            failures: self.failures,
            last_error: self.last_error.clone(),
        }
    }
}

pub struct Delivery {
    router: Router,
    hook: AssignedHook,
    /// Whether this process still has the lease under which it was given the hook.
    is_leased: Box<dyn Fn() -> bool + Send + Sync>,
    progress: watch::Sender<Progress>,
    backoff: ExponentialBackoff,
}

impl Delivery {
    pub fn new(
        router: Router,
        hook: AssignedHook,
        is_leased: Box<dyn Fn() -> bool + Send + Sync>,
    ) -> (Self, watch::Receiver<Progress>) {
        let (cursor, moved) = (Time::read(hook.cursor), Instant::now());
        let (progress, reported) =
            watch::channel(Progress { cursor, delivered: cursor, waiting: None, moved, failures: 0, last_error: None });
        (Self { router, hook, is_leased, progress, backoff: BACKOFF.build() }, reported)
    }

    /// It never gives up and never passes over a change, so a hook that has fallen too far behind shows its error for good.
    pub async fn run(mut self) {
        loop {
            let Err(error) = self.deliver().await;
            self.fail(error).await;
        }
    }

    async fn fail(&mut self, error: ClusterError) {
        if self.progress.borrow().failures == 0 {
            tracing::warn!("hook {:?} has failed, and will try again: {error}", self.hook.name);
        }
        self.progress.send_modify(|own| (own.failures, own.last_error) = (own.failures + 1, Some(error.message)));
        tokio::time::sleep(self.backoff.next().unwrap_or_default()).await;
    }

    fn watch(&self) -> Result<Watch, ClusterError> {
        let (map, hook, collection) = (self.router.cluster().map(), &self.hook, CollectionId(self.hook.collection));
        let gone =
            |_| ClusterError::conflict("its collection has been replaced or dropped: drop the hook, and add it again");
        let cursor = ChangeCursor { cluster: map.cluster, collection, time: self.progress.borrow().cursor };
        let mut watch = Watch::new(&map.collection(collection).map_err(gone)?.name).from(Start::After(cursor));
        if let [west, south, east, north] = hook.window[..] {
            watch = watch.window(Rect::new(west, south, east, north));
        }
        Ok(hook.zones.iter().fold(hook.filter.iter().fold(watch, Watch::filter), Watch::zones))
    }

    async fn deliver(&mut self) -> Result<Infallible, ClusterError> {
        let (mut client, key) =
            (HttpClient::new(&self.hook.url)?, hmac::Key::new(hmac::HMAC_SHA256, &hook_key(&self.hook.secret)?));
        let (mut changes, mut encoder) = (self.router.watch(&self.watch()?).await?, ChangeEncoder::new(None));
        loop {
            let batch = changes.next().await?.ok_or_else(|| ClusterError::internal("the feed has ended"))?;
            let cursor = batch.cursor().time;
            if let Some(first) = batch.iter().next().transpose()?.map(|change| change.time()) {
                self.progress.send_modify(|own| own.waiting = first.duration_since(SystemTime::UNIX_EPOCH).ok());
                let mut body = Vec::new();
                encoder.write_array(&batch, &mut body)?;
                let body = Bytes::from(body);
                while let Err(error) = self.post(&mut client, &key, &body).await {
                    self.fail(error).await;
                }
                self.progress.send_modify(|own| own.delivered = cursor);
            } else if cursor <= self.progress.borrow().cursor {
                continue;
            }
            self.backoff = BACKOFF.build();
            self.progress.send_modify(|own| {
                (own.cursor, own.waiting, own.moved, own.failures) = (cursor, None, Instant::now(), 0)
            });
        }
    }

    async fn post(&self, client: &mut HttpClient, key: &hmac::Key, body: &Bytes) -> Result<(), ClusterError> {
        self.router.cluster().map().settings().admit_hook(client.host(), client.port())?;
        if !(self.is_leased)() {
            return Err(ClusterError::unavailable("its node has lost its lease"));
        }
        let outcome = client.post(&headers(key, body)?, body, TIMEOUT).await;
        // The rest of a URL may be a secret.
        match outcome.map_err(|error| error.about(client.host()))? {
            status if status.is_success() => Ok(()),
            status => Err(ClusterError::unavailable(format!("{} answered {status}", client.host()))),
        }
    }
}

/// A message's id follows from its body, so it is the same in every try.
fn headers(key: &hmac::Key, body: &[u8]) -> Result<HeaderMap, ClusterError> {
    let hash: String =
        digest::digest(&digest::SHA256, body).as_ref().iter().take(16).map(|own| format!("{own:02x}")).collect();
    let (id, time, mut signed) =
        (format!("msg_{hash}"), unix_time().as_secs().to_string(), hmac::Context::with_key(key));
    signed.update(format!("{id}.{time}.").as_bytes());
    signed.update(body);
    let signature = format!("v1,{}", BASE64_STANDARD.encode(signed.sign()));
    let headers =
        [("content-type", JSON), ("webhook-id", &id), ("webhook-timestamp", &time), ("webhook-signature", &signature)];
    let header = |(name, value): (&'static str, &str)| {
        Ok((HeaderName::from_static(name), value.parse().map_err(ClusterError::internal)?))
    };
    headers.into_iter().map(header).collect()
}
