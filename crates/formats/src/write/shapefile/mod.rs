//! A zip of Shapefiles: one for each of points, lines and polygons that the features have.
//!
//! Written by hand because the `shapefile` crate writes no feature without a geometry, and its numbers are all floats.

mod dbf;
mod shp;

use std::collections::BTreeSet;
use std::io::{self, Write};

use meander_geometry::Crs;
use meander_geometry::wkb::{Geometry, Kind};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use self::dbf::Table;
use self::shp::{Family, ShapeWriter};
use super::spool::{Spool, pass_on, temporary};
use crate::error::{Error, Result};
use crate::read::files::blob::no_room;

pub fn write(mut spool: Spool, layer: &str, crs: &Crs, out: impl Write, notices: &mut Vec<String>) -> Result<()> {
    let mut families = BTreeSet::new();
    for (kind, _) in &spool.shapes.kinds {
        families.insert(Family::of(*kind).ok_or_else(|| {
            Error::new("a Shapefile cannot hold a geometry collection").advise("Write .gpkg instead.")
        })?);
    }
    let first = families.first().copied().unwrap_or(Family::Points);
    families.insert(first);
    let (table, definition) = (Table::measure(&mut spool, notices)?, meander_crs::to_wkt1(crs));
    if definition.is_none() && *crs != Crs::planar() {
        notices.push(format!("a Shapefile cannot state the CRS {crs}. A .gpkg file can."));
    }
    let layer = layer.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "_");
    let mut zip = ZipWriter::new(temporary()?);
    for &family in &families {
        let own_kinds = || spool.shapes.kinds.iter().filter(|(kind, _)| Family::of(*kind) == Some(family));
        let is_single_point = own_kinds().all(|(kind, _)| *kind == Kind::Point);
        let ordinates = (own_kinds().any(|(_, has_z)| *has_z), spool.shapes.has_m);
        let (mut shapes, mut records) = (ShapeWriter::new(family, is_single_point, ordinates)?, temporary()?);
        spool.each(|row| {
            let geometry = Geometry::read(row.geometry)?;
            if geometry.and_then(|own| Family::of(own.kind())).unwrap_or(first) == family {
                shapes.add(geometry)?;
                records.write_all(&table.record(row.values)).map_err(no_room)?;
            }
            Ok(())
        })?;
        records.write_all(&[dbf::END]).map_err(no_room)?;

        let stem = if families.len() == 1 { layer.clone() } else { format!("{layer}_{}", family.name()) };
        let count = shapes.count;
        let [(shp_header, shp), (shx_header, shx)] = shapes.finish();
        let parts = [
            Some(("shp", shp_header, Some(shp))),
            Some(("shx", shx_header, Some(shx))),
            Some(("dbf", table.header(count), Some(records))),
            Some(("cpg", b"UTF-8".to_vec(), None)),
            definition.clone().map(|definition| ("prj", definition.into_bytes(), None)),
        ];
        for (extension, start, rest) in parts.into_iter().flatten() {
            zip.start_file(format!("{stem}.{extension}"), SimpleFileOptions::default()).map_err(zip_error)?;
            zip.write_all(&start).map_err(no_room)?;
            rest.map_or(Ok(()), |rest| pass_on(rest, &mut zip))?;
        }
    }
    pass_on(zip.finish().map_err(zip_error)?, out)
}

fn zip_error(error: zip::result::ZipError) -> Error {
    no_room(io::Error::other(error))
}

fn too_large() -> Error {
    Error::new("a Shapefile's parts hold at most 2 GiB each").advise("Write .gpkg or .fgb instead.")
}
