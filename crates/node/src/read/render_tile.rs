//! A node's part in a map tile: its features, clipped and simplified.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_catalog::ClusterError;
use meander_crs::LonLat;
use meander_feature::{Digest, Entry, Record};
use meander_geometry::Rect;
use meander_geometry::wkb::Geometry;
use meander_query::{Matcher, Projection, Projector};
use meander_router::may_match;
use meander_store::Thinner;
use meander_vector_tile::{PointCluster, TileFeature, TileGeometry, VectorTile, Viewport};
use meander_wire::internal::{RenderTileRequest, RenderTileResponse};

use super::request::AdmittedRead;
use crate::state::Node;

/// What a point's geometry adds to its record.
const POINT_BYTES: u64 = 23;

struct TileRenderer<'a> {
    viewport: Viewport,
    window: Rect,
    lon_lat: Option<LonLat>,
    projector: Projector,
    vector_tile: VectorTile,
    caller_left: &'a AtomicBool,
    outcome: Result<(), ClusterError>,
}

pub async fn draw(
    node: Arc<Node>,
    RenderTileRequest { scope, selection, projection, viewport }: RenderTileRequest,
) -> Result<RenderTileResponse, ClusterError> {
    let reading = AdmittedRead::admit(node, scope, &selection).await?;
    let work = move |reading: &AdmittedRead, caller_left: &AtomicBool| {
        let (matcher, collection) = (reading.matcher(&selection)?, &reading.collection);
        let has_all_properties = projection.properties.is_none() && collection.dropped.is_empty();
        let projector = reading.projector(&Projection { omit_geometry: true, ..projection })?;
        let lon_lat = match viewport {
            Viewport::Tile { .. } => LonLat::of(&collection.crs).map_err(ClusterError::invalid)?,
            Viewport::Plane(_) => None,
        };
        let (window, vector_tile, outcome) = (viewport.window(), VectorTile::default(), Ok(()));
        let mut renderer = TileRenderer { viewport, window, lon_lat, projector, vector_tile, caller_left, outcome };
        renderer.expect(reading, &matcher, has_all_properties)?;
        for range in &reading.ranges {
            reading
                .view
                .visit_thinned(range, &matcher, &mut renderer)
                .map_err(|error| reading.store_error(range, error))?;
            renderer.outcome.clone()?;
        }
        let cell = renderer.vector_tile.cell();
        let (outlines, records): (_, Vec<_>) =
            renderer.vector_tile.into_marks().into_iter().map(|mark| (mark.outline, mark.record)).unzip();
        Ok(RenderTileResponse { served: reading.served, cell, outlines, records: records.concat().into() })
    };
    reading.run(work).await
}

impl Thinner for TileRenderer<'_> {
    fn is_thinning(&self) -> bool {
        self.vector_tile.cell() > 0
    }

    fn hides(&self, bounds: &Rect, has_only_points: bool) -> bool {
        // In another CRS two corners say little of where the rest of a large box is.
        let has_only_points = has_only_points && self.lon_lat.is_none();
        self.is_thinning()
            && self.corners(bounds).is_some_and(|corners| self.vector_tile.hides(corners, has_only_points))
    }

    fn visit(&mut self, entry: &Entry<'_>) -> ControlFlow<()> {
        self.outcome = match self.caller_left.load(Ordering::Relaxed) {
            true => Err(ClusterError::unavailable("the caller left")),
            false => self.add(&entry.record),
        };
        if self.outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

impl TileRenderer<'_> {
    fn project(&self, position: [f64; 2]) -> Option<[f64; 2]> {
        let position = self.lon_lat.as_ref().map_or(Some(position), |lon_lat| lon_lat.degrees(position))?;
        Some(self.viewport.project(position))
    }

    fn corners(&self, &Rect { west, south, east, north }: &Rect) -> Option<[[f64; 2]; 2]> {
        let first = self.project([west, north])?;
        Some([first, if [west, north] == [east, south] { first } else { self.project([east, south])? }])
    }

    /// Chooses the tile's grid from the summaries of the pages.
    fn expect(
        &mut self,
        reading: &AdmittedRead,
        matcher: &Matcher,
        has_all_properties: bool,
    ) -> Result<(), ClusterError> {
        let mut clusters = Vec::new();
        for range in &reading.ranges {
            reading.view.visit_pages_of_points(range, matcher, |bounds, Digest { features, volume, .. }| {
                let record_bytes =
                    if has_all_properties { volume.saturating_sub(features * POINT_BYTES) as usize } else { 0 };
                let cluster = |corners| PointCluster { corners, points: features as usize, record_bytes };
                clusters.extend(self.corners(&bounds).map(cluster));
            });
        }
        let map = reading.node.map();
        let shown = map.table(reading.table)?.partitions().iter().filter(|own| may_match(matcher, &own.reach)).count();
        self.vector_tile.expect(&clusters, reading.ranges.len() as f64 / shown.max(reading.ranges.len()).max(1) as f64);
        Ok(())
    }

    fn add(&mut self, record: &Record<'_>) -> Result<(), ClusterError> {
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
