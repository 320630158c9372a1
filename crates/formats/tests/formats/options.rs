//! Ids, the CRS rule and rejected rows, which work alike for every format.

use meander_crs::parse_crs;
use meander_feature::Value;
use meander_formats::{Error, Existing, Ids, Input, ReadOptions};
use meander_geometry::{Crs, Rect};

use crate::support::{Folder, assert_refused, by_id, drain, load_with, read};

const LONDON: &str = "lon,lat\n-0.1276,51.5072\n";

fn into(crs: &str) -> ReadOptions {
    ReadOptions {
        existing: Some(Existing { fields: Vec::new(), crs: parse_crs(crs).unwrap(), has_geometry: true }),
        ..Default::default()
    }
}

#[test]
fn generated_ids_depend_on_the_content_alone_and_never_repeat() {
    let (first, again, other) = (read("a.csv", LONDON), read("b.csv", LONDON), read("a.csv", "lon,lat\n0,0\n"));
    assert_eq!((first.ids(), first.summary.ids), (again.ids(), Ids::Generated));
    assert!(first.ids() != other.ids() && first.ids()[0].starts_with('~') && first.ids()[0].ends_with("-1"));

    let folder = Folder::new();
    let twins = [folder.write("a.csv", LONDON), folder.write("b.csv", LONDON)];
    let ids = drain(&mut Input::open(&twins, ReadOptions::default()).unwrap()).unwrap().ids();
    assert!(ids[0] == first.ids()[0] && ids[1] != ids[0]);
}

#[test]
fn own_ids_that_repeat_can_be_replaced_and_become_a_property() {
    let folder = Folder::new();
    let path = folder.write("a.geojsonl", "{\"type\":\"Feature\",\"id\":7,\"geometry\":null}\n".repeat(2));
    let (mut input, mut places) = (Input::open(&[path], ReadOptions::default()).unwrap(), Vec::new());
    let summary = input.read(|row| {
        places.push(row.place);
        Ok::<_, Error>(())
    });
    assert_eq!(summary.unwrap().ids, Ids::Implicit);
    assert!(input.describe(places[1]).ends_with("a.geojsonl line 2"));
    input.generate_ids();
    let loaded = drain(&mut input).unwrap();
    assert_eq!((loaded.summary.ids, loaded.column("id")), (Ids::Generated, vec![Value::Integer(7); 2]));
    assert_ne!(loaded.ids()[0], loaded.ids()[1]);
}

#[test]
fn a_named_id_must_be_in_every_row_and_loses_no_other_column() {
    assert_refused(load_with("a.csv", "n,x,y\na,0,0\n,0,0\n", by_id("N")), &["line 3", "id \"N\" is missing"]);
    let loaded = load_with("a.csv", "_id,n,x,y\n5,a,0,0\n", by_id("n")).unwrap();
    assert_eq!((loaded.ids(), loaded.column("_id")), (vec!["a".into()], vec![Value::Integer(5)]));
}

#[test]
fn with_no_crs_the_range_decides_and_the_user_is_told() {
    let cases = [
        ("1,2", Crs::wgs84(), "taken as lon/lat"),
        ("500,2", Crs::planar(), "taken as planar"),
        ("-33,151", Crs::planar(), "swapped"),
    ];
    for (row, crs, notice) in cases {
        let loaded = read("a.csv", format!("x,y\n{row}\n"));
        assert_eq!((loaded.crs, loaded.notices.contains(notice)), (crs, true), "{}", loaded.notices);
    }
}

#[test]
fn rows_are_reprojected_to_their_collection_or_refused() {
    // PROJ, with the same Helmert shift, gives 530043.2, 180358.2.
    let grid = load_with("a.csv", LONDON, into("EPSG:27700")).unwrap();
    assert!(Rect::point(530_043.2, 180_358.2).grown(0.5, 0.5).contains(&grid.summary.bounds), "{:?}", grid.summary);
    assert!(grid.notices.contains("reprojected from EPSG:4326 to EPSG:27700"), "{}", grid.notices);

    let options = ReadOptions { crs: Some(grid.crs), to_crs: Some(Crs::wgs84()), ..Default::default() };
    let back = load_with("a.csv", format!("wkt\n{}\n", grid.features[0].wkt), options).unwrap();
    assert!(Rect::point(-0.1276, 51.5072).grown(1e-6, 1e-6).contains(&back.summary.bounds));

    assert_refused(load_with("a.csv", "x,y\n1,2\n", into("EPSG:27700")), &["could be lon/lat", "--crs"]);
    assert_refused(load_with("a.csv", "x,y\n530000,180000\n", into("EPSG:4326")), &["line 2", "outside ±90"]);
    assert_refused(load_with("a.csv", "wkt\nSRID=4326;POINT(1 2)\n", into("planar")), &["cannot reproject"]);
    let elsewhere = ReadOptions { to_crs: Some(Crs::wgs84()), ..into("EPSG:27700") };
    assert_refused(load_with("a.csv", LONDON, elsewhere), &["the collection is in EPSG:27700"]);
}

#[test]
fn bad_rows_are_set_aside_with_their_reasons_once_however_often_they_are_read() {
    let folder = Folder::new();
    let options = ReadOptions { rejects: Some(folder.path("rejects")), ..Default::default() };
    let path = folder.write("a.csv", "n,lon,lat\n1,1,1\nbad,east,2\n3,3,3\n4,4,400\n");
    let mut input = Input::open(&[path], options).unwrap();
    drain(&mut input).unwrap();
    let loaded = drain(&mut input).unwrap();
    assert_eq!((loaded.column("n"), loaded.summary.rejected), (vec![Value::Integer(1), Value::Integer(3)], 2));
    let rejects = std::fs::read_to_string(folder.path("rejects")).unwrap();
    let rejects: Vec<serde_json::Value> = rejects.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((rejects.len(), &rejects[0]["line"], &rejects[0]["content"]), (2, &3.into(), &"bad,east,2".into()));
    assert_eq!(rejects[1]["reason"], "latitude 400 is outside ±90");
}
