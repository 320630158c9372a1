//! CSV files that have no geometry, and those that only seem to have none.

use meander_crs::parse_crs;
use meander_feature::Value;
use meander_formats::{Existing, Input, ReadOptions};

use crate::support::{Folder, assert_refused, load_with, read, text};

fn asked() -> ReadOptions {
    ReadOptions { no_geometry: true, ..Default::default() }
}

#[test]
fn a_table_is_loaded_with_its_types_and_one_notice() {
    let loaded = read("a.csv", "name;zip;fare\nBern;3000;1,5\nThun;3600;NA\n");
    loaded.assert_told(&["a.csv: it has no geometry column", "without a geometry"]);
    assert!(!loaded.notices.contains("CRS"), "{}", loaded.notices);
    assert_eq!(loaded.shapes(), ["", ""]);
    assert_eq!(loaded.column("name"), [text("Bern"), text("Thun")]);
    assert_eq!(loaded.column("zip"), [Value::Integer(3000), Value::Integer(3600)]);
    assert_eq!(loaded.column("fare"), [Value::Float(1.5), Value::Null]);
}

#[test]
fn commas_in_cells_are_not_taken_for_the_delimiter() {
    for table in [
        "name;fare\nBern;1,5\nThun;2,5\n",
        "name;via\nBern;a\nThun;a,b,c\n",
        "Fares, 2026\nname;fare\nBern;1,5\nThun;2,5\n",
    ] {
        assert_eq!(read("a.csv", table).column("name"), [text("Bern"), text("Thun")], "{table}");
    }
}

#[test]
fn ordinary_numbers_and_names_are_not_taken_for_coordinates() {
    for table in [
        "name\nBern\n",
        "name,fare,tip\na,12.50,1.25\n",
        "name,precision,recall\na,0.91234,0.87654\n",
        "long_name,location,shape,year\nBern,Hall 4,round,2026\n",
        "name,phone,at\na,25-989-741-2988,08:30:15\n",
    ] {
        assert_eq!(read("a.csv", table).shapes(), [""], "{table}");
    }
}

#[test]
fn a_table_that_seems_to_hold_coordinates_is_refused_unless_asked_for() {
    for (table, columns) in [
        ("name,pos_x,pos_y\na,530125,180000\n", r#""pos_x", "pos_y""#),
        ("name,Rechtswert,Hochwert\na,600000,200000\n", r#""Rechtswert", "Hochwert""#),
        ("name,a,b\nc,46.9481,7.4474\n", r#""a", "b""#),
        ("name,a,b\nc,46°57'N,7°27'E\n", r#""a", "b""#),
        ("name,lat,lnog\nc,46.9481,7.4\n", r#""lat""#),
        ("name,where\nc,\"46.95, 7.45\"\n", r#""where""#),
        ("name,wkt\nc,PIONT (1 2)\n", r#""wkt""#),
        ("from_lon,from_lat,to_lon,to_lat\n1,2,3,4\n", r#""from_lon", "from_lat""#),
    ] {
        let words = [&format!("seem to be coordinates in {columns}"), "--x and --y", "--no-geometry"];
        assert_refused(load_with("a.csv", table, ReadOptions::default()), &words);
        assert_eq!(load_with("a.csv", table, asked()).unwrap().shapes(), [""], "{table}");
    }
    assert_eq!(load_with("a.csv", "lon,lat\n7,46\n", asked()).unwrap().column("lat"), [Value::Integer(46)]);
}

#[test]
fn prose_and_a_table_among_geometries_are_refused() {
    const TABLE: &str = "name,zip\nBern,3000\n";
    let refused = |name, content, options| assert_refused(load_with(name, content, options), &["no geometry column"]);
    refused("notes.txt", "Dear reader\nthese are my notes\n", ReadOptions::default());
    refused("a.csv", TABLE, ReadOptions { crs: parse_crs("EPSG:2056").ok(), ..Default::default() });

    let into = |has_geometry, options| {
        let existing = Existing { fields: Vec::new(), crs: parse_crs("EPSG:2056").unwrap(), has_geometry };
        ReadOptions { existing: Some(existing), ..options }
    };
    refused("a.csv", TABLE, into(true, ReadOptions::default()));
    assert_eq!(load_with("a.csv", TABLE, into(true, asked())).unwrap().notices, "");
    assert_eq!(load_with("a.csv", TABLE, into(false, ReadOptions::default())).unwrap().crs.name, "EPSG:2056");

    let folder = Folder::new();
    let paths = [folder.write("a.csv", "x,y\n1,2\n"), folder.write("b.csv", TABLE)];
    let error = Input::open(&paths, ReadOptions::default()).err().unwrap().to_string();
    assert!(error.contains("b.csv") && error.contains("unlike the other files"), "{error}");
}
