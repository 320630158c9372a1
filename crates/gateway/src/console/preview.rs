//! What the console's map shows of one box: a tile of the features, and which partition has each spot.
//!
//! The partitions are found by asking the layout for the key of every cell of a grid, which works for all layouts.

use std::collections::HashMap;

use meander_catalog::{ClusterError, Collection, PartitionId, Table};
use meander_feature::Key;
use meander_geometry::Rect;
use meander_query::Projection;
use meander_router::Router;
use meander_rpc::{HttpRequest, HttpResponse};
use meander_vector_tile::{SIDE, Viewport};
use serde::Serialize;

use crate::endpoint::{self, JSON};

const MOST_CELLS: u32 = 1024;

#[derive(Serialize)]
struct Picture {
    side: u32,
    /// Each is a dimension, and paths of x and y in turn.
    shapes: Vec<(u8, Vec<Vec<i16>>)>,
    partitions: Vec<PartitionId>,
    /// The grid row by row: a position in `partitions` counted from 1, or 0 for none, and for how many cells.
    runs: Vec<(usize, u32)>,
}

pub async fn picture(router: Router, request: HttpRequest) -> Result<HttpResponse, ClusterError> {
    let view = endpoint::bbox(&request)?.filter(|view| view.area().is_normal());
    let view = view.ok_or_else(|| ClusterError::invalid("bbox must be given, and have an area"))?;
    let cells = |name| Ok::<_, ClusterError>(endpoint::number(&request, name)?.unwrap_or(1).clamp(1, MOST_CELLS));
    let (grid, viewport) = ([cells("columns")?, cells("rows")?], Viewport::Plane(view));
    let query = super::features::query(&request)?.window(viewport.window());
    let (collection, vector_tile) = router.render_tile(&query.projection(Projection::ids()), viewport).await?;
    let table = router.cluster().map().table(collection.id.features())?.clone();
    let draw = move || {
        let outlines = vector_tile.into_marks().into_iter().map(|mark| mark.outline);
        let shapes = outlines.map(|own| (own.0 as u8, own.1.into_iter().map(Vec::into_flattened).collect())).collect();
        let (partitions, runs) = territories(&collection, &table, &view, grid);
        serde_json::to_vec(&Picture { side: SIDE, shapes, partitions, runs }).map_err(ClusterError::internal)
    };
    Ok(meander_rpc::http_response(JSON, tokio::task::spawn_blocking(draw).await.map_err(ClusterError::internal)??))
}

fn territories(
    collection: &Collection,
    table: &Table,
    view: &Rect,
    [columns, rows]: [u32; 2],
) -> (Vec<PartitionId>, Vec<(usize, u32)>) {
    let (mut partitions, mut numbers, mut runs) = (Vec::new(), HashMap::new(), Vec::new());
    let extent = table.extent();
    let share = |cell: u32, cells: u32| (f64::from(cell) + 0.5) / f64::from(cells);
    for (row, column) in (0..rows).flat_map(|row| (0..columns).map(move |column| (row, column))) {
        let spot = Rect::point(
            view.west + share(column, columns) * view.width(),
            view.north - share(row, rows) * view.height(),
        );
        let (tile, curve) = collection.layout.place(&spot);
        let holder = table.holding(&Key::first(tile, curve)).ok().filter(|_| extent.meets(&spot));
        let number = holder.map_or(0, |partition| {
            *numbers.entry(partition.id).or_insert_with(|| {
                partitions.push(partition.id);
                partitions.len()
            })
        });
        match runs.last_mut() {
            Some((last, length)) if *last == number => *length += 1,
            _ => runs.push((number, 1)),
        }
    }
    (partitions, runs)
}
