//! Vector tiles.

use datafusion::arrow::array::{Array, AsArray};
use meander_feature::Value;
use meander_geometry::wkb::Dimensions;
use meander_vector_tile::LayerEncoder;

use super::output::give;
use super::{Datum, Row, Table};
use crate::error::{Result, invalid};
use crate::geometry::shape::Shape;
use crate::geometry::{Geom, mvt};
use crate::types::{GEOMETRY, value};

const EXTENT: i64 = 4096;

pub const TABLE: Table = &[
    ("ST_TileEnvelope(integer, integer, integer, geometry?, float?) geometry on null", |row| {
        let (world, srid) =
            if row.cell(3).is_some() { (row.geom(3).bounds()?, row.geom(3).srid) } else { mvt::WEB_MERCATOR };
        let tile = (0..3).all(|at| row.cell(at).is_some()).then(|| [0, 1, 2].map(|at| row.integer(at)));
        give(
            tile.map(|tile| {
                Shape::rectangle(&mvt::tile_envelope(tile, &world, row.float(4))?).to_value(Dimensions::Xy, srid)
            })
            .transpose()?,
        )
    }),
    ("ST_AsMVTGeom(geometry, geometry, integer?, integer?, boolean?) geometry on null", |row| {
        if row.cell(0).is_none() {
            return Ok(Datum::Null);
        }
        let margin = row.boolean_or(4, true).then(|| row.integer_or(3, 256) as f64);
        let placed = mvt::to_tile(row.shape(0)?, &row.geom(1).bounds()?, row.integer_or(2, EXTENT) as f64, margin)?;
        give(placed.map(|shape| row.geom(0).with_flat(&shape)).transpose()?)
    }),
    ("_tile(any, text?, integer?, text?, text?) bytea on null", tile),
];

/// `ST_AsMVT`, of an array of rows. The other arguments are the layer's name, its extent, and the columns of geometry and ids.
fn tile(row: &Row<'_>) -> Result<Datum> {
    let Some(rows) = row.cell(0).and_then(|(array, at)| Some(array.as_list_opt::<i32>()?.value(at))) else {
        return give(Vec::<u8>::new());
    };
    let rows = rows.as_struct_opt().ok_or_else(|| invalid("ST_AsMVT takes whole rows, by the name of their table"))?;
    let columns = Vec::from_iter(rows.fields().iter().map(|field| field.name()).zip(rows.columns()));
    let is_geometry = |name: &String| row.optional_text(3).is_none_or(|wanted| name == wanted);
    let geometry = columns.iter().position(|(name, column)| *column.data_type() == GEOMETRY && is_geometry(name));
    let geometry = geometry.ok_or_else(|| invalid("ST_AsMVT found no such column of geometry"))?;
    let id = row.optional_text(4).map(|wanted| {
        let found = columns.iter().position(|(name, column)| *name == wanted && column.data_type().is_integer());
        found.ok_or_else(|| invalid(format!("ST_AsMVT found no column of integers {wanted:?}")))
    });
    let (id, mut layer) = (id.transpose()?, LayerEncoder::default());
    for at in (0..rows.len()).filter(|at| columns[geometry].1.is_valid(*at)) {
        let mut own_id = None;
        for (position, (name, column)) in columns.iter().enumerate().filter(|(position, _)| *position != geometry) {
            match value::to_value(column, at)? {
                Value::Integer(number) if id == Some(position) => own_id = number.try_into().ok(),
                value => layer.tag(name, value),
            }
        }
        let (dimension, paths) = mvt::paths(&Geom::read(value::bytes(columns[geometry].1, at)).shape()?);
        layer.add(own_id, dimension, &paths);
    }
    let extent = row.integer_or(2, EXTENT).try_into().map_err(|_| invalid("a tile's extent cannot be negative"))?;
    give(layer.finish(row.optional_text(1).unwrap_or("default").into(), extent))
}
