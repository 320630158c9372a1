//! Archives, folders, layers and limits.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use meander_feature::Value;
use meander_formats::{Error, Input, ReadOptions};
use meander_geometry::Crs;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::shapefile::{dbf, point, shp};
use crate::support::{Folder, assert_refused, by_id, load, load_with, shared_data, text};

fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        writer.start_file(*name, SimpleFileOptions::default()).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn layer(name: &str) -> ReadOptions {
    ReadOptions { layer: Some(name.into()), ..Default::default() }
}

#[test]
fn a_zip_with_several_data_sets_asks_for_a_layer() {
    let archive = zip(&[
        ("data/Towns.SHP", &shp(&[point(1.0, 2.0)])),
        ("data/Towns.dbf", &dbf(b'N', 0, &[b" 7"])),
        ("__MACOSX/data/._Towns.shp", b"junk"),
        ("README.txt", b"hello"),
        ("roads.csv.gz", &gzip("wkt\n\"LINESTRING(0 0,1 1)\"\n")),
    ]);
    assert_refused(
        load_with("a", &archive, ReadOptions::default()),
        &["\"data/Towns.SHP\", \"roads.csv.gz\"", "--layer"],
    );
    assert_refused(load_with("a", &archive, layer("lakes")), &["\"lakes\" does not name"]);
    assert_eq!(load_with("a", &archive, layer("towns")).unwrap().column("v"), [Value::Integer(7)]);
    assert_eq!(load_with("a", &archive, layer("*")).unwrap().shapes(), ["POINT (1 2)", "LINESTRING (0 0, 1 1)"]);
}

#[test]
fn a_geopackage_with_several_layers_asks_for_one_and_all_of_them_share_a_crs() {
    let Some(data) = shared_data() else { return };
    let path = data.join("formats/gpkg/mapshaper/mixed_crs.gpkg");
    assert_refused(load(&path, ReadOptions::default()), &["several layers", "oregon_2269"]);
    let (one, all) = (load(&path, layer("oregon_2269")).unwrap(), load(&path, layer("*")).unwrap());
    assert!(all.summary.rows > 1 && all.notices.contains("reprojected"), "{}", all.notices);
    // Every layer is Oregon, so one that was not reprojected would stretch the bounds.
    assert!(one.summary.bounds.grown(1000.0, 1000.0).contains(&all.summary.bounds), "{:?}", all.summary);
}

#[test]
fn a_folder_gives_each_data_set_once_and_names_what_it_leaves_out() {
    let folder = Folder::new();
    folder.write("in/a.shp", shp(&[point(1.0, 1.0)]));
    folder.write("in/a.dbf", dbf(b'N', 0, &[b" 7"]));
    folder.write("in/b/c.geojson.gz", gzip(r#"{"type":"Point","coordinates":[2,2]}"#));
    folder.write("in/notes.doc", "hello");
    let loaded = load(&folder.path("in"), ReadOptions::default()).unwrap();
    assert_eq!(loaded.shapes(), ["POINT (1 1)", "POINT (2 2)"]);
    assert!(loaded.notices.contains("notes.doc"), "{}", loaded.notices);
}

#[test]
fn a_folder_named_key_equals_value_is_a_column_and_a_writers_own_folders_are_left_out() {
    let files: [(&str, &[u8]); 4] = [
        ("set/country=C%C3%B4te/year=2025/month=09/a.csv", b"x,y\n1,1\n"),
        ("set/country=NA/year=__HIVE_DEFAULT_PARTITION__/month=10/a.csv", b"x,y\n2,2\n"),
        ("set/country=ZW/year=2026/month=11/a.csv", b"country,x,y\nown,3,3\n"),
        ("set/_temporary/0/country=CH/a.csv", b"x,y\n4,4\n"),
    ];
    let folder = Folder::new();
    files.iter().for_each(|(name, content)| drop(folder.write(&format!("run=1/{name}"), content)));
    for path in [folder.path("run=1/set"), folder.write("a.zip", zip(&files))] {
        let loaded = load(&path, ReadOptions { layer: Some("*".into()), ..by_id("month") }).unwrap();
        assert_eq!(loaded.column("country"), ["Côte", "NA", "own"].map(text));
        assert_eq!(loaded.column("year"), [Value::Integer(2025), Value::Null, Value::Integer(2026)]);
        assert_eq!((loaded.ids(), loaded.fields.len()), (["09", "10", "11"].map(String::from).into(), 3));
        loaded.assert_told(&["left out", "_temporary"]);
    }
    let named = load(&folder.path(&format!("run=1/{}", files[0].0)), ReadOptions::default()).unwrap();
    assert_eq!((named.column("year"), named.fields.len()), (vec![Value::Integer(2025)], 3));

    folder.write("failed/_temporary/0/a.csv", files[3].1);
    assert_refused(load(&folder.path("failed"), ReadOptions::default()), &["unfinished job"]);
    folder.write("run=1/set/_delta_log/0.json", "{}");
    assert_refused(load(&folder.path("run=1/set"), ReadOptions::default()), &["Delta table"]);
}

#[test]
fn what_is_not_data_is_refused_for_what_it_is() {
    let whole = gzip("x,y\n1,2\n".repeat(100));
    let files: [(&str, Vec<u8>, &str); 8] = [
        ("a.csv", Vec::new(), "empty"),
        ("a.csv.gz", whole[..whole.len() - 10].into(), "incomplete"),
        ("a.gz", gzip(gzip(gzip(&whole))), "nest more than 3"),
        ("a.xlsx", zip(&[("xl/workbook.xml", b"")]), "damaged"),
        ("a.kml", "<?xml version=\"1.0\"?>".into(), "XML"),
        ("a.parquet", "PAR1 and no more".into(), "incomplete"),
        ("a.fgb", "not found".into(), "does not begin as"),
        ("a.dbf", dbf(b'N', 0, &[b" 7"]), "no geometry"),
    ];
    for (name, content, cause) in files {
        assert_refused(load_with(name, content, ReadOptions::default()), &[name, cause]);
    }
    assert_refused(load(&Folder::new().path("gone.csv"), ReadOptions::default()), &["gone.csv: no such file"]);
}

#[test]
fn a_file_that_unpacks_without_end_is_refused() {
    let bomb = gzip(vec![b' '; 16 << 20]).repeat(4096);
    assert_refused(load_with("a.gz", gzip(bomb), ReadOptions::default()), &["unpacks to over 512 MiB"]);
}

#[test]
fn a_damaged_binary_file_never_panics() {
    let Some(data) = shared_data() else { return };
    let files =
        ["geoparquet/mapshaper/data-multipolygon-encoding_native.parquet", "flatgeobuf/flatgeobuf/alldatatypes.fgb"];
    let folder = Folder::new();
    for file in files {
        let (whole, mut refused) = (std::fs::read(data.join("formats").join(file)).unwrap(), 0);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x55;
            refused += usize::from(load(&folder.write("a", damaged), ReadOptions::default()).is_err());
        }
        assert!(refused > 0, "{file}");
    }
}

#[test]
fn a_50_mb_polygon_is_read_and_a_feature_past_the_limit_is_refused() {
    let file = |positions: u32| {
        let counts = [5, 0, 0, 0, 0, 0, 0, 0, 0, 1, positions, 0].map(u32::to_le_bytes);
        shp(&[[counts.as_flattened(), &vec![0; 16 * positions as usize]].concat()])
    };
    let (folder, mut sizes) = (Folder::new(), Vec::new());
    let mut pass = |positions: u32| {
        let options = ReadOptions { crs: Some(Crs::planar()), ..Default::default() };
        Input::open(&[folder.write("a.shp", file(positions))], options)?.read(|row| {
            sizes.push(row.geometry.len());
            Ok::<_, Error>(())
        })
    };
    pass(3_200_000).unwrap();
    assert!(pass(8_400_000).unwrap_err().to_string().contains("over the limit of 128"));
    assert_eq!(sizes, [51_200_013]);
}
