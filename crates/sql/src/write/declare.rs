//! Changing what SQL has declared of a collection, by compare-and-swap on the leading coordinator.

use meander_catalog::{ClusterError, ClusterErrorKind, CollectionId, Command, Declaration};
use meander_router::Router;
use meander_wire::internal::ProposeRequest;

use crate::error::{Result, cluster};
use crate::host::Host;

/// `change` is called again if another change came first.
pub async fn declare<T>(
    host: &Host,
    collection: CollectionId,
    change: impl Fn(&mut Declaration) -> Result<T>,
) -> Result<T> {
    loop {
        let map = host.map();
        let before = map.collection(collection).map_err(cluster)?.sql.clone();
        let mut declaration = Box::new(Declaration { after: before.clone(), before, fields: Vec::new(), crs: None });
        let outcome = change(&mut declaration)?;
        let proposal = ProposeRequest { cluster: map.cluster, command: Command::Declare { collection, declaration } };
        let propose = |router: Router| async move {
            let (version, is_made) = match router.cluster().call_leader(&proposal).await {
                Err(ClusterError { kind: ClusterErrorKind::Stale(version), .. }) => (version, false),
                changed => (changed?.version, true),
            };
            router.cluster().map_at(version).await.map(|_| is_made)
        };
        if host.call(propose).await? {
            return Ok(outcome);
        }
    }
}
