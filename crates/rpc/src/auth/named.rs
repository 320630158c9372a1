//! The named tokens that a daemon accepts, which are those in its map at that moment.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use meander_catalog::{Catalog, ClusterError, ClusterErrorKind, ClusterId, Map, Token};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::identity::Identity;

/// It lets a scanner of source code find a secret that has leaked.
const PREFIX: &str = "mdr_";
const DIGITS: usize = 64;
/// A coordinator that follows, or a node that has just started, may have yet to hear of a new token.
const CATCH_UP: Duration = Duration::from_millis(500);

pub fn new_token_secret() -> String {
    (0..DIGITS / 16).fold(PREFIX.into(), |secret, _| format!("{secret}{:016x}", meander_runtime::random()))
}

/// What the cluster keeps of a secret. That has 256 random bits, so a slow or salted hash would add nothing.
pub fn token_hash(secret: &[u8]) -> Option<String> {
    let digits = secret.strip_prefix(PREFIX.as_bytes())?;
    (digits.len() == DIGITS && digits.iter().all(u8::is_ascii_hexdigit))
        .then(|| format!("{:x}", Sha256::digest(secret)))
}

/// Where a daemon has its map.
#[derive(Clone)]
pub enum MapSource {
    Node(watch::Receiver<Arc<Map>>),
    Coordinator(watch::Receiver<Arc<Catalog>>),
}

impl Default for MapSource {
    fn default() -> Self {
        Self::Node(watch::Sender::default().subscribe())
    }
}

impl MapSource {
    pub(crate) fn read<T>(&self, read: impl FnOnce(&Map) -> T) -> T {
        match self {
            Self::Node(map) => read(&map.borrow()),
            Self::Coordinator(catalog) => read(&catalog.borrow().map),
        }
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Map) -> bool) {
        let is_over = match self.clone() {
            Self::Node(mut map) => map.wait_for(|map| holds(map)).await.is_err(),
            Self::Coordinator(mut catalog) => catalog.wait_for(|catalog| holds(&catalog.map)).await.is_err(),
        };
        if is_over {
            std::future::pending().await
        }
    }

    pub(super) async fn wait_for(&self, limit: Duration, holds: impl Fn(&Map) -> bool) {
        if !self.read(&holds) {
            Box::pin(tokio::time::timeout(limit, self.until(holds))).await.ok();
        }
    }
}

pub(crate) struct NamedToken {
    pub token: Arc<Token>,
    pub hash: String,
    pub header: HeaderValue,
    pub source: MapSource,
    /// What it may see of the map that was last asked about.
    visible: Mutex<Option<Arc<Map>>>,
}

impl NamedToken {
    pub fn is_dropped(&self) -> bool {
        self.source.read(|map| !map.roster.tokens.contains_key(&self.hash))
    }

    pub fn restrict(&self, map: &Map) -> Option<Arc<Map>> {
        let (names, mut visible) = (self.token.collections.as_ref()?, self.visible.lock());
        visible.take_if(|own| (own.cluster, own.timeline, own.version) != (map.cluster, map.timeline, map.version));
        Some(visible.get_or_insert_with(|| map.restricted(names).into()).clone())
    }
}

pub(crate) struct NamedTokens {
    pub source: MapSource,
    /// Those that have been used, by their hashes.
    used: Mutex<HashMap<String, Arc<NamedToken>>>,
}

pub(crate) fn not_accepted() -> ClusterError {
    ClusterError::new(ClusterErrorKind::Unauthenticated, "the cluster does not accept this token")
}

impl NamedTokens {
    pub fn new(source: MapSource) -> Self {
        Self { source, used: Mutex::default() }
    }

    pub async fn by_secret(&self, secret: &[u8]) -> Result<Identity, ClusterError> {
        self.by_hash(&token_hash(secret).ok_or_else(not_accepted)?).await
    }

    pub async fn by_hash(&self, hash: &str) -> Result<Identity, ClusterError> {
        self.source.wait_for(CATCH_UP, |map| map.roster.tokens.contains_key(hash)).await;
        let token = self.source.read(|map| match map.roster.tokens.get(hash) {
            Some(token) => Ok(token.clone()),
            None if map.cluster == ClusterId(0) => {
                Err(ClusterError::unavailable("the daemon has yet to get the cluster's tokens"))
            }
            None => Err(not_accepted()),
        })?;
        let mut used = self.used.lock();
        if let Some(named) = used.get(hash).filter(|own| own.token.added == token.added) {
            return Ok(Identity::of_named(named.clone()));
        }
        let (header, source) = (hash.try_into().map_err(ClusterError::internal)?, self.source.clone());
        let named = Arc::new(NamedToken { token, hash: hash.into(), header, source, visible: Mutex::default() });
        used.insert(hash.into(), named.clone());
        Ok(Identity::of_named(named))
    }

    /// Says whether one that had been used is gone from the map.
    pub fn forget_dropped(&self) -> bool {
        self.used.lock().extract_if(|_, own| own.is_dropped()).count() > 0
    }
}
