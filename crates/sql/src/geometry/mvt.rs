//! Geometry in the coordinates of a vector tile.

use meander_geometry::Rect;
use meander_vector_tile::Dimension;

use super::overlay::intersection;
use super::plane::simplify;
use super::shape::{Shape, Vertex};
use super::validity::make_valid;
use crate::error::{Result, invalid};

/// Half the side of the world in Web Mercator.
const HALF_WORLD: f64 = 20_037_508.342_789_244;
pub const WEB_MERCATOR: (Rect, i32) = (Rect::new(-HALF_WORLD, -HALF_WORLD, HALF_WORLD, HALF_WORLD), 3857);

/// `margin` is a share of the tile's side.
pub fn tile_envelope([zoom, x, y]: [i64; 3], world: &Rect, margin: f64) -> Result<Rect> {
    if !(0..32).contains(&zoom) || [x, y].iter().any(|own| !(0..1 << zoom).contains(own)) || margin < -0.5 {
        return Err(invalid(format!("there is no tile {zoom}/{x}/{y} with a margin of {margin}")));
    }
    let ([x, y], tiles) = ([x as f64, y as f64], (1u64 << zoom) as f64);
    let (width, height) = (world.width() / tiles, world.height() / tiles);
    let (west, east) = match 1.0 + 2.0 * margin > tiles {
        true => (world.west, world.east),
        false => (world.west + width * (x - margin), world.west + width * (x + 1.0 + margin)),
    };
    let (south, north) = (world.north - height * (y + 1.0 + margin), world.north - height * (y - margin));
    Ok(Rect::new(west, south.max(world.south), east, north.min(world.north)))
}

/// Its parts of the highest dimension, on the tile's grid, and cut off at `margin` beyond the tile. `None` if nothing is left.
pub fn to_tile(shape: Shape, tile: &Rect, extent: f64, margin: Option<f64>) -> Result<Option<Shape>> {
    if tile.area() <= 0.0 || extent <= 0.0 {
        return Err(invalid("a tile's bounds and extent must be more than nothing"));
    }
    let (dimension, scale) = (shape.dimension(), [extent / tile.width(), -extent / tile.height()]);
    let placed =
        |[x, y, ..]: Vertex| [x * scale[0] - tile.west * scale[0], y * scale[1] - tile.north * scale[1], 0.0, 0.0];
    let on_grid = |shape: Shape| {
        let rounded =
            shape.with_vertices(&|own| own.map(|own| own.round_ties_even() + 0.0)).with_paths(&mut |path, _| {
                path.dedup();
                *path = simplify(path, 0.0);
            });
        let valid = make_valid(rounded.without_collapsed()?);
        let kept = valid.primitives().into_iter().filter(|own| own.dimension() == dimension && !own.is_empty());
        Some(Vec::from_iter(kept.cloned()))
            .filter(|kept| !kept.is_empty())
            .map(|kept| Shape::simplest(kept, valid.kind()))
    };
    let Some(mut shape) = on_grid(shape.with_vertices(&placed)) else { return Ok(None) };
    if let Some(window) = margin.map(|margin| Rect::new(0.0, 0.0, extent, extent).grown(margin, margin))
        && !shape.vertices().all(|[x, y, ..]| window.contains(&Rect::point(x, y)))
    {
        shape = intersection(&shape, &Shape::rectangle(&window))?;
    }
    // Rounding the crossings can make new ones.
    let settled =
        on_grid(shape).and_then(on_grid).map(|shape| shape.with_vertices(&|own| own.map(f64::round_ties_even)));
    Ok(settled.map(|shape| shape.oriented(false)))
}

/// The paths of its parts of the highest dimension, as a tile holds them.
pub fn paths(shape: &Shape) -> (Dimension, Vec<Vec<[i32; 2]>>) {
    let dimension = shape.dimension();
    let highest = shape.primitives().into_iter().filter(|own| own.dimension() == dimension).flat_map(Shape::paths);
    let paths = highest.map(|path| {
        let open = &path[..path.len().saturating_sub(usize::from(dimension == 2))];
        Vec::from_iter(open.iter().map(|&[x, y, ..]| [x as i32, y as i32]))
    });
    match dimension {
        0 => (Dimension::Points, vec![paths.flatten().collect()]),
        1 => (Dimension::Lines, paths.collect()),
        _ => (Dimension::Polygons, paths.collect()),
    }
}
