//! Files that other programs wrote, against what GDAL reads from them.

use std::collections::BTreeSet;
use std::path::Path;

use meander_feature::{Records, Value};
use meander_formats::{Error, Input, ReadOptions};
use meander_geometry::wkb::Geometry;
use serde_json::{Value as Json, json};

use crate::support::{Loaded, load, shared_data};

pub fn manifest(data: &Path) -> Vec<Json> {
    let text = std::fs::read_to_string(data.join("formats/manifest.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The name that Meander gives the CRS that GDAL reports.
fn expected_crs(entry: &Json) -> Option<&str> {
    Some(match entry["crs"].as_str()? {
        // GDAL takes all GeoJSON for lon/lat, even this file's millions of metres.
        _ if entry["file"] == "geojson/mapshaper/rectangle.json" => "planar",
        "OGC:CRS84" | "EPSG:4979" => "EPSG:4326",
        other => other,
    })
}

fn observed(loaded: &Loaded, expected: &Json) -> Json {
    let geometries = Records(&loaded.records).filter_map(|record| Geometry::read(record.unwrap().geometry()).unwrap());
    let geometries: Vec<_> = geometries.filter(|geometry| !geometry.is_empty()).collect();
    let bounds = loaded.summary.bounds;
    let text = expected["non_ascii"].as_object().map(|sample| {
        let feature = &loaded.features[sample["row"].as_u64().unwrap() as usize];
        let Value::Text(text) = &feature.properties[sample["field"].as_str().unwrap()] else { return Json::Null };
        json!({"field": sample["field"], "row": sample["row"], "value": text})
    });
    json!({
        "feature_count": loaded.summary.rows,
        "nonempty_geometry_count": geometries.len(),
        "total_bounds": (!bounds.is_empty()).then(|| bounds.to_array()),
        "geometry_types": geometries.iter().map(|geometry| geometry.kind().name()).collect::<BTreeSet<_>>(),
        "has_z": geometries.iter().any(|geometry| geometry.dimensions().has_z()),
        "non_ascii": text,
    })
}

#[test]
fn every_sample_matches_its_manifest() {
    let Some(data) = shared_data() else { return };
    let (entries, mut faults) = (manifest(&data), Vec::new());
    assert_eq!(entries.len(), 73);
    for entry in &entries {
        let file = entry["file"].as_str().unwrap();
        for expected in entry["layers"].as_array().unwrap_or(&vec![entry.clone()]) {
            let options = ReadOptions { layer: expected["layer"].as_str().map(String::from), ..Default::default() };
            let loaded = match load(&data.join("formats").join(file), options) {
                Ok(loaded) => loaded,
                Err(error) => {
                    faults.push(error.to_string());
                    continue;
                }
            };
            for (key, value) in observed(&loaded, expected).as_object().unwrap() {
                if *value != expected[key] {
                    faults.push(format!("{file}: {key} is {value}, not {}", expected[key]));
                }
            }
            if expected_crs(expected).is_some_and(|name| name != loaded.crs.name) {
                faults.push(format!("{file}: the CRS is {}, not {}", loaded.crs, expected["crs"]));
            }
            if expected["crs"].is_null() && !file.starts_with("csv") && !loaded.notices.contains("no CRS is given") {
                faults.push(format!("{file}: nothing is said of the missing CRS"));
            }
            let names: Vec<_> = loaded.fields.iter().map(|field| &*field.name).collect();
            // GDAL lists the ids of GeoJSON features as a field when they are text.
            let is_own_id = |name: &&str| *name == "id" && file.starts_with("geojson") && !names.contains(name);
            let listed = expected["fields"].as_array().unwrap().iter().map(|name| name.as_str().unwrap());
            if listed.filter(|name| !is_own_id(name)).collect::<BTreeSet<_>>() != names.iter().copied().collect() {
                faults.push(format!("{file}: the fields are {names:?}, not {}", expected["fields"]));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn real_data_sets_are_read_whole() {
    let Some(data) = shared_data() else { return };
    let sets = [
        ("us_counties_2016_500k.shp.zip", Some("GEOID"), 3233, "EPSG:4326"),
        ("geonames_cities500.csv.gz", Some("geonameid"), 234_908, "EPSG:4326"),
        ("uk_output_areas_2011.parquet", Some("OA11CD"), 181_408, "EPSG:4326"),
        ("osm_roads.parquet", Some("osm_id"), 137_242, "EPSG:4326"),
        ("osm_buildings.fgb.gz", None, 25_909, "EPSG:4326"),
        ("ne_50m_admin_0_countries.geojson.gz", None, 241, "EPSG:4326"),
        ("ne_10m_world_map.gpkg.gz", None, 4556, "EPSG:4326"),
        ("pathology_cervix_biopsy_nuclei.parquet", None, 19_197, "EPSG:4328"),
        ("pathology_cervix_biopsy_tissue.parquet", None, 56, "EPSG:4328"),
    ];
    for (file, id, rows, crs) in sets {
        let layer = file.contains("gpkg").then(|| "states_provinces".into());
        let options = ReadOptions { id: id.map(String::from), layer, ..Default::default() };
        let mut input = Input::open(&[data.join("real").join(file)], options).unwrap();
        let summary = input.read(|_| Ok::<_, Error>(())).unwrap();
        assert_eq!((summary.rows, &*input.crs().name), (rows, crs), "{file}");
        assert_eq!(input.crs().lon_lat, !file.starts_with("pathology"));
        assert_eq!(input.progress().done(), input.progress().total());
    }
}
