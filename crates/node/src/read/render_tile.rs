//! A node's part in a map tile: its features, clipped and simplified.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::ClusterError;
use meander_crs::LonLat;
use meander_feature::{Entry, Record};
use meander_geometry::Rect;
use meander_geometry::wkb::Geometry;
use meander_query::{Projection, Projector};
use meander_vector_tile::{TileFeature, TileGeometry, VectorTile, Viewport};
use meander_wire::internal::{RenderTileRequest, RenderTileResponse};

use super::request::AdmittedRead;
use crate::state::Node;

struct TileRenderer {
    viewport: Viewport,
    window: Rect,
    lon_lat: Option<LonLat>,
    projector: Projector,
    vector_tile: VectorTile,
}

pub async fn draw(
    node: Arc<Node>,
    RenderTileRequest { scope, selection, projection, viewport }: RenderTileRequest,
) -> Result<RenderTileResponse, ClusterError> {
    let reading = AdmittedRead::admit(node, scope, &selection).await?;
    let work = move |reading: &AdmittedRead, left: &AtomicBool| {
        let (matcher, collection) = (reading.matcher(&selection)?, &reading.collection);
        let projector = reading.projector(&Projection { omit_geometry: true, ..projection })?;
        let lon_lat = match viewport {
            Viewport::Tile { .. } => LonLat::of(&collection.crs).map_err(ClusterError::invalid)?,
            Viewport::Plane(_) => None,
        };
        let window = viewport.window();
        let mut renderer = TileRenderer { viewport, window, lon_lat, projector, vector_tile: VectorTile::default() };
        for range in &reading.ranges {
            let mut outcome = Ok(());
            let visited = reading.view.visit(range, &matcher, |entry| {
                outcome = if left.load(Ordering::Relaxed) {
                    Err(ClusterError::unavailable("the caller left"))
                } else {
                    renderer.add(entry)
                };
                if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            visited.map_err(|error| reading.store_error(range, error)).and(outcome)?;
        }
        let cell = renderer.vector_tile.cell();
        let (outlines, records): (_, Vec<_>) =
            renderer.vector_tile.into_marks().into_iter().map(|mark| (mark.outline, mark.record)).unzip();
        Ok(RenderTileResponse { served: reading.served, cell, outlines, records: records.concat().into() })
    };
    reading.run(work).await
}

impl TileRenderer {
    fn project(&self, position: [f64; 2]) -> Option<[f64; 2]> {
        let position = self.lon_lat.as_ref().map_or(Some(position), |lon_lat| lon_lat.degrees(position))?;
        Some(self.viewport.project(position))
    }

    fn add(&mut self, Entry { bounds, record, .. }: &Entry<'_>) -> Result<(), ClusterError> {
        let Rect { west, south, east, north } = bounds.rect();
        let corners = || Some([self.project([west, north])?, self.project([east, south])?]);
        if self.vector_tile.cell() > 0 && corners().is_some_and(|corners| self.vector_tile.hides(corners)) {
            return Ok(());
        }
        let Some(geometry) = Geometry::read(record.geometry()).map_err(ClusterError::internal)? else { return Ok(()) };
        let mut kept = Vec::new();
        self.projector.write(record, &mut kept).map_err(ClusterError::internal)?;
        if kept.len() > VectorTile::RECORD_BYTES {
            kept = Vec::new();
            Record::encode(&mut kept, &record.id(), &[], &[]);
        }
        let to_degrees = self.lon_lat.as_ref().map(|lon_lat| |position| lon_lat.degrees(position));
        let to_degrees = to_degrees.as_ref().map(|own| own as &dyn Fn(_) -> _);
        for outline in TileGeometry::trace(geometry, &self.viewport, &self.window, to_degrees) {
            self.vector_tile.add(TileFeature { outline, record: kept.clone() });
        }
        Ok(())
    }
}
