//! Archives, folders, layers and limits.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use meander_formats::{Error, Input, ReadOptions};
use meander_space::{Crs, Value};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::shapefile::{dbf, point, shp};
use crate::support::{Folder, assert_refused, load, load_with, shared_data};

fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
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
fn what_is_not_data_is_refused_for_what_it_is() {
    let whole = gzip("x,y\n1,2\n".repeat(100));
    let files: [(&str, Vec<u8>, &str); 8] = [
        ("a.csv", Vec::new(), "empty"),
        ("a.csv.gz", whole[..whole.len() - 10].into(), "incomplete"),
        ("a.gz", gzip(gzip(gzip(&whole))), "nest more than 3"),
        ("a.xlsx", zip(&[("xl/workbook.xml", b"")]), "Save it as CSV"),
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
