//! Features as the rows of a table that people read: points as columns of coordinates, and anything else as WKT.

use meander_feature::{FieldType, Value};
use meander_geometry::wkb::{Geometry, Kind, Shape};
use meander_geometry::{Crs, wkt};

use super::spool::{Column, Spool, TimeEncoding};
use crate::error::Result;
use crate::table;

pub struct FlatRows {
    spool: Spool,
    pub columns: Vec<Column>,
    /// How many columns hold a point's coordinates. `None` if one holds WKT.
    axes: Option<usize>,
}

impl FlatRows {
    pub fn new(spool: Spool, crs: &Crs) -> Self {
        let kinds = &spool.shapes.kinds;
        let are_points = kinds.iter().all(|(kind, _)| *kind == Kind::Point) && !spool.shapes.has_m;
        let axes = are_points.then(|| kinds.iter().map(|(_, has_z)| 2 + usize::from(*has_z)).max().unwrap_or(0));
        let names = if crs.lon_lat { ["longitude", "latitude", "z"] } else { ["x", "y", "z"] };
        let (names, field_type) =
            axes.map_or((&[table::WKT][..], FieldType::Text), |axes| (&names[..axes], FieldType::Float));
        let added = |name: &&str| Column { name: spool.unused_name(name), field_type, clock: TimeEncoding::Unseen };
        let columns = spool.columns().into_iter().chain(names.iter().map(added)).collect();
        Self { spool, columns, axes }
    }

    pub fn count(&self) -> u64 {
        self.spool.shapes.count
    }

    /// Visits each row with its columns.
    pub fn each(&mut self, mut visit: impl FnMut(&[Column], &[Value<'_>]) -> Result<()>) -> Result<()> {
        self.spool.each(|row| {
            let mut values = row.values.to_vec();
            match (Geometry::read(row.geometry)?.map(|geometry| geometry.shape()), self.axes) {
                (Some(Shape::Point(point)), Some(_)) => {
                    let coordinates = point.iter().flat_map(|at| [at.x, at.y].into_iter().chain(at.z));
                    values.extend(coordinates.map(Value::Float));
                }
                (Some(_), _) => values.push(Value::Text(wkt::print(row.geometry)?.into())),
                (None, _) => {}
            }
            values.resize(self.columns.len(), Value::Null);
            visit(&self.columns, &values)
        })
    }
}
