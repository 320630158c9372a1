//! Adding, listing and dropping hooks.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use meander_catalog::ClusterError;
use meander_geometry::Rect;
use meander_wire::v1;

use crate::{Error, Router, Watch};

const SECRET_PREFIX: &str = "whsec_";

/// A hook, as it is now.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HookInfo {
    pub name: String,
    pub url: String,
    /// Empty if that has been dropped or replaced.
    pub collection: String,
    pub window: Option<Rect>,
    pub filter: Option<String>,
    pub zones: Option<String>,
    /// The node that runs it.
    pub node: Option<String>,
    /// How long its oldest change that has not been delivered has waited.
    pub lag: Duration,
    /// How many tries have failed since one last succeeded.
    pub failures: u64,
    /// Why a try last failed, also if later ones have succeeded.
    pub last_error: Option<String>,
}

impl HookInfo {
    #[doc(hidden)]
    pub fn to_json(&self) -> serde_json::Value {
        let Self { name, url, collection, window, filter, zones, node, lag, failures, last_error } = self;
        serde_json::json!({
            "name": name, "collection": collection, "url": url, "bbox": window.map(Rect::to_array), "where": filter, "zones": zones,
            "node": node, "lag_seconds": lag.as_secs_f64(), "failures": failures, "last_error": last_error,
        })
    }
}

/// A random key for a hook's signatures, as Standard Webhooks spells it.
pub fn new_hook_secret() -> String {
    let key = [(); 4].map(|()| meander_runtime::random().to_le_bytes());
    format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(key.as_flattened()))
}

/// The key that a secret spells.
pub fn hook_key(secret: &str) -> Result<Vec<u8>, ClusterError> {
    let key = secret.strip_prefix(SECRET_PREFIX).and_then(|key| BASE64_STANDARD.decode(key).ok());
    let unfit = || ClusterError::invalid(format!("a hook's secret is {SECRET_PREFIX} and 24 to 64 bytes in base64"));
    key.filter(|key| (24..=64).contains(&key.len())).ok_or_else(unfit)
}

impl Router {
    /// Gives the secret that signs the hook's requests.
    pub async fn add_hook(&self, name: &str, watch: &Watch, url: &str) -> Result<String, Error> {
        let (watch, secret) = (Some(watch.to_request()), Some(new_hook_secret()));
        Ok(self
            .cluster
            .call_leader(&v1::AddHookRequest { name: name.into(), url: url.into(), watch, secret })
            .await?
            .secret)
    }

    pub async fn hooks(&self) -> Result<Vec<HookInfo>, Error> {
        let info = |v1::Hook { name, url, watch, status }| {
            let v1::WatchRequest { collection, bbox, filter, zones, .. } = watch.unwrap_or_default();
            let v1::HookStatus { node, lag_seconds, failures, last_error, .. } = status.unwrap_or_default();
            let lag = Duration::try_from_secs_f64(lag_seconds).unwrap_or_default();
            HookInfo {
                name,
                url,
                collection,
                window: bbox.map(Rect::from),
                filter,
                zones,
                node,
                lag,
                failures,
                last_error,
            }
        };
        Ok(self.cluster.call_leader(&v1::ListHooksRequest {}).await?.hooks.into_iter().map(info).collect())
    }

    pub async fn drop_hook(&self, name: &str) -> Result<(), Error> {
        self.cluster.call_leader(&v1::DropHookRequest { name: name.into() }).await?;
        Ok(())
    }
}
