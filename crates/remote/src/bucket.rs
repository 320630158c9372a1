//! The objects under one prefix of an S3-compatible bucket.
//!
//! Every request is small and is tried again by itself, so that work goes on after the server has been away.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{ClientConfigKey, Error, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};

/// The most that one request should carry.
pub const PIECE_BYTES: usize = 8 << 20;
/// How long a request is tried again: before the server has ever answered, which is most likely a mistake, and after.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(500);

pub struct Bucket {
    store: AmazonS3,
    name: String,
    prefix: Path,
    has_answered: AtomicBool,
}

impl Bucket {
    /// `None` unless `url` starts with `s3://`. The endpoint, region and credentials come from the `AWS_*` variables.
    pub fn at(url: &str) -> Option<Result<Self>> {
        let rest = url.strip_prefix("s3://")?;
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        Some(Self::open(name, prefix).with_context(|| format!("cannot use {url}")))
    }

    fn open(name: &str, prefix: &str) -> Result<Self> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        ensure!(!name.is_empty() && name.bytes().all(is_plain), "it must be s3://BUCKET/PREFIX");
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(name)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        let endpoints = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
        if let Some(endpoint) = endpoints.iter().find_map(|key| builder.get_config_value(key)) {
            let url = reqwest::Url::parse(&endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let url =
                url.with_context(|| format!("AWS_ENDPOINT_URL must be such as https://HOST, not {endpoint:?}"))?;
            // As with AWS's own tools, naming such an endpoint is consent enough.
            builder = builder.with_config(
                AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp),
                (url.scheme() == "http").to_string(),
            );
        }
        let store = builder.build()?;
        Ok(Self { store, name: name.into(), prefix: Path::parse(prefix)?, has_answered: false.into() })
    }

    /// The URL of an object. An empty name stands for the prefix itself.
    pub fn url(&self, name: &str) -> String {
        let parts = [&self.name, self.prefix.as_ref(), name];
        format!("s3://{}", Vec::from_iter(parts.into_iter().filter(|own| !own.is_empty())).join("/"))
    }

    fn path(&self, name: &str) -> Result<Path> {
        Ok(self.prefix.parts().chain(Path::parse(name)?.parts()).collect())
    }

    /// The size of each object, by its name below the prefix.
    pub async fn list(&self) -> Result<BTreeMap<String, u64>> {
        let list = || self.store.list(Some(&self.prefix)).try_collect::<Vec<_>>();
        let objects = self.retried("list", "", list).await?;
        let named = objects
            .iter()
            .filter_map(|own| Some((Path::from_iter(own.location.prefix_match(&self.prefix)?), own.size)));
        Ok(named.map(|(name, size)| (String::from(name), size)).filter(|(name, _)| !name.is_empty()).collect())
    }

    /// `None` if there is no such object.
    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        let path = self.path(name)?;
        let head = || async {
            match self.store.head(&path).await {
                Err(Error::NotFound { .. }) => Ok(None),
                found => found.map(|own| Some(own.size)),
            }
        };
        self.retried("read", name, head).await
    }

    pub async fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        let path = self.path(name)?;
        self.retried("read", name, || self.store.get_range(&path, range.clone())).await
    }

    /// Says whether the object now has these bytes. One that is there already is left as it is.
    pub async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        let path = self.path(name)?;
        let create = || async {
            match self.store.put_opts(&path, bytes.clone().into(), PutMode::Create.into()).await {
                // It may be from an earlier try, whose answer was lost.
                Err(Error::AlreadyExists { .. }) => Ok(self.store.get(&path).await?.bytes().await? == bytes),
                // The user has said that the server lacks conditional writes.
                Err(Error::NotImplemented { .. }) => self.store.put(&path, bytes.clone().into()).await.map(|_| true),
                outcome => outcome.map(|_| true),
            }
        };
        self.retried("write", name, create).await
    }

    /// It is tried once.
    pub async fn remove(&self, name: &str) -> Result<()> {
        Ok(self.store.delete(&self.path(name)?).await?)
    }

    async fn retried<T, F>(&self, verb: &str, name: &str, request: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut failing_since = None;
        loop {
            let error = match request().await {
                Ok(answer) => {
                    self.has_answered.store(true, Relaxed);
                    return Ok(answer);
                }
                Err(error) => error,
            };
            let is_refused = matches!(error, Error::PermissionDenied { .. } | Error::Unauthenticated { .. });
            let patience = if self.has_answered.load(Relaxed) && !is_refused { PATIENCE } else { FIRST_PATIENCE };
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= patience {
                let advice =
                    "Check the bucket, AWS_ENDPOINT_URL, AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.";
                return Err(anyhow!("cannot {verb} {}: {}\n  {advice}", self.url(name), cause(error)));
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

/// The innermost error, on one line. Of a server's XML, that is its message.
fn cause(error: Error) -> String {
    let text = anyhow::Error::new(error).root_cause().to_string();
    let message = text.split_once("<Message>").and_then(|(_, rest)| rest.split_once("</Message>"));
    Vec::from_iter(message.map_or(&*text, |(message, _)| message).split_whitespace()).join(" ")
}
