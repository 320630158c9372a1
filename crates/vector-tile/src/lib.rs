//! Renders features as a vector tile of bounded size, for web maps and the console. No I/O.

mod geometry;
mod layer;
mod point;
mod repair;
mod tile;
mod viewport;

pub use geometry::{Dimension, TileGeometry};
pub use layer::LayerEncoder;
pub use point::TilePoint;
pub use tile::{PointCluster, TileFeature, VectorTile};
pub use viewport::{SIDE, Viewport};
