//! What a sketch shows, and how coordinates become its units.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use crate::Rect;

/// A canvas is this many units square, counted from its top left corner.
pub const SIDE: u32 = 4096;
/// How far shapes go on beyond it, so that outlines and symbols do not break at its edge.
pub(super) const MARGIN: f64 = 64.0;
/// The poles are infinitely far on a web map.
const MOST_LATITUDE: f64 = 89.999;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Canvas {
    /// A tile of a web map, which is drawn from longitudes and latitudes.
    Tile { zoom: u8, column: u32, row: u32 },
    /// A box in the collection's own coordinates.
    Plane(Rect),
}

impl Canvas {
    #[inline]
    pub fn project(&self, [x, y]: [f64; 2]) -> [f64; 2] {
        let shares = match *self {
            Self::Tile { zoom, column, row } => {
                let (tiles, sine) = (f64::from(zoom).exp2(), y.clamp(-MOST_LATITUDE, MOST_LATITUDE).to_radians().sin());
                let down = 0.5 - ((1.0 + sine) / (1.0 - sine)).ln() / (4.0 * PI);
                [(x / 360.0 + 0.5) * tiles - f64::from(column), down * tiles - f64::from(row)]
            }
            Self::Plane(rect) => [(x - rect.west) / rect.width(), (rect.north - y) / rect.height()],
        };
        shares.map(|share| share * f64::from(SIDE))
    }

    /// What it shows, with its margin.
    pub fn window(&self) -> Rect {
        let margin = MARGIN / f64::from(SIDE);
        match *self {
            Self::Tile { zoom, column, row } => {
                let tiles = f64::from(zoom).exp2();
                let longitude = |offset: f64| ((f64::from(column) + offset) / tiles - 0.5) * 360.0;
                let latitude =
                    |offset: f64| (PI * (1.0 - 2.0 * (f64::from(row) + offset) / tiles)).sinh().atan().to_degrees();
                Rect::new(longitude(-margin), latitude(1.0 + margin), longitude(1.0 + margin), latitude(-margin))
            }
            Self::Plane(rect) => rect.grown(rect.width() * margin, rect.height() * margin),
        }
    }
}
