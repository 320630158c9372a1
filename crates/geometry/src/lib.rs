//! Geometry, with no features and no I/O: boxes, WKB and WKT, exact predicates, distances and clipping.

mod box_tree;
pub mod clip;
mod crs;
mod distance;
pub mod lon_lat_trace;
pub mod longitude;
mod plane;
mod rect;
mod relate;
pub mod wkb;
pub mod wkt;

pub use box_tree::{BoxTree, place};
pub use crs::Crs;
pub use distance::{
    DistanceMeter, EARTH_RADIUS, OriginError, are_within, distance_between, remember_last, surroundings,
};
pub use longitude::longitude_near;
pub use plane::{add_exactly, overlap};
pub use rect::Rect;
pub use relate::{Predicate, PreparedGeometry, UnknownPredicate, meets_window};
