//! A picture of a query's features: each node draws its own, and they are laid over each other here.

use std::sync::Arc;

use meander_catalog::{ClusterError, Collection};
use meander_feature::Records;
use meander_vector_tile::{TileFeature, VectorTile, Viewport};
use meander_wire::internal::{RenderTileRequest, RenderTileResponse};

use super::routing::{ReadRouting, may_match};
use crate::{Error, Query, Router};

impl Router {
    /// With the collection whose fields the marks refer to.
    pub async fn render_tile(&self, query: &Query, viewport: Viewport) -> Result<(Arc<Collection>, VectorTile), Error> {
        let mut routing = ReadRouting::of_any_replica(&self.cluster, query).await?;
        let ask = |address: String, scope| async move {
            let (selection, projection) = (query.selection.clone(), query.projection.clone());
            let drawn = self
                .cluster
                .peers
                .call(&address, &RenderTileRequest { scope, selection, projection, viewport })
                .await?;
            Ok((drawn.served, drawn))
        };
        let parts = routing.gather(may_match, &query.selection, ask).await?;
        let merged = meander_runtime::blocking(|| merge(parts)).await.map_err(ClusterError::internal)?;
        Ok((routing.collection, merged?))
    }
}

fn merge(parts: Vec<RenderTileResponse>) -> Result<VectorTile, Error> {
    let mut tile = VectorTile::default();
    tile.coarsen(parts.iter().map(|part| part.cell).max().unwrap_or(0));
    for RenderTileResponse { outlines, records, .. } in parts {
        for (outline, record) in outlines.into_iter().zip(Records(&records)) {
            tile.add(TileFeature { outline, record: record?.bytes().into() });
        }
    }
    Ok(tile)
}
