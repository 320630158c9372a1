//! A distance as a flag gives it: a number, perhaps with a unit.

use std::str::FromStr;

use anyhow::Context;
use meander_geometry::Crs;

use crate::output;

const METRES: [(&str, f64); 6] =
    [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("yd", 0.9144), ("mi", 1609.344), ("nmi", 1852.0)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distance {
    /// In whatever the collection measures.
    Bare(f64),
    Metres(f64),
}

impl FromStr for Distance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.trim().parse().ok().filter(|number: &f64| *number >= 0.0);
        let lower = text.to_lowercase();
        let with_unit = |(unit, metres): &(&str, f64)| Some(Self::Metres(number(lower.strip_suffix(unit)?)? * metres));
        let read = number(text).map(Self::Bare).or_else(|| METRES.iter().find_map(with_unit));
        read.ok_or("expected a number, zero or more, which may end in m, km, ft, yd, mi or nmi")
    }
}

impl Distance {
    /// In metres for lon/lat, and otherwise in the unit of the coordinates.
    pub fn measured_in(self, crs: &Crs) -> anyhow::Result<f64> {
        match self {
            Self::Bare(distance) => Ok(distance),
            Self::Metres(metres) => {
                if crs.name == "EPSG:3857" {
                    output::notice("in EPSG:3857 a metre is true only at the equator; at 60° it covers half of one");
                }
                let unknown =
                    || format!("the collection's CRS, {crs}, has no known unit: give the distance as a bare number");
                Ok(metres / meander_crs::metres_per_unit(crs).with_context(unknown)?)
            }
        }
    }
}
