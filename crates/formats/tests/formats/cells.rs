//! Numbers, dates and missing values as people spell them, and the flags that settle what they mean.

use meander_feature::Value::{self, Boolean, Float, Integer, Null};
use meander_feature::{Field, FieldType};
use meander_formats::{DateOrder, Existing, Input, ReadOptions};
use meander_geometry::Crs;

use crate::support::{Folder, assert_refused, by_id, drain, load_with, read, table_of, text};

fn date(text: &'static str) -> Value<'static> {
    Value::Date(text.into())
}

fn timestamp(text: &'static str) -> Value<'static> {
    Value::Timestamp(text.into())
}

fn typed(types: &str) -> ReadOptions {
    ReadOptions { types: types.split(' ').map(|own| own.parse().unwrap()).collect(), ..Default::default() }
}

fn held_as(field_type: FieldType) -> ReadOptions {
    let fields = vec![Field { name: "v".into(), field_type }];
    ReadOptions { existing: Some(Existing { fields, crs: Crs::wgs84(), has_geometry: true }), ..Default::default() }
}

#[test]
fn a_mark_for_a_missing_value_is_null_among_values_and_text_among_text() {
    for mark in ["NA", "n/a", "#N/A", "NULL", "None", "NaN", "\\N", "-", "?", ".", "#DIV/0!", "<NA>", " NA "] {
        let values =
            [("8", Integer(8)), ("0.5", Float(0.5)), ("TRUE", Boolean(true)), ("2026-01-31", date("2026-01-31"))];
        for (cell, value) in values {
            let loaded = read("a.csv", table_of(&[mark, cell]));
            assert_eq!(loaded.column("v"), [Null, value], "{mark}");
            loaded.assert_told(&["line 2", "missing value", "--type"]);
        }
        for other in ["CH", "007", mark] {
            assert_eq!(read("a.csv", table_of(&[mark, other])).column("v"), [text(mark), text(other)]);
        }
    }
    assert_eq!(load_with("a.csv", table_of(&["1", "NA"]), by_id("v")).unwrap().ids(), ["1", "NA"]);
    assert_eq!(load_with("a.csv", table_of(&["NA"]), held_as(FieldType::Float)).unwrap().column("v"), [Null]);
    assert_eq!(read("a.csv", table_of(&["1", "-Inf"])).column("v"), [Float(1.0), Float(f64::NEG_INFINITY)]);

    let folder = Folder::new();
    for (other, expected) in [("8", [Null, Integer(8)]), ("CH", [text("NA"), text("CH")])] {
        let paths = [folder.write("a.csv", table_of(&["NA"])), folder.write("b.csv", table_of(&[other]))];
        assert_eq!(drain(&mut Input::open(&paths, ReadOptions::default()).unwrap()).unwrap().column("v"), expected);
    }
}

#[test]
fn the_rest_of_a_file_says_whether_thousands_are_marked() {
    let files = [
        ("v;w;wkt\n12.345;1,5;POINT(0 0)\n", Integer(12_345)),
        ("v;w;wkt\n12,345;1,5;POINT(0 0)\n", Float(12.345)),
        ("v\tw\twkt\n12.345\t1.234,5\tPOINT(0 0)\n", Integer(12_345)),
        ("v;lon;lat\n-12.345;8,54;47,37\n", Integer(-12_345)),
        ("v,w,wkt\n\"12,345\",1.5,POINT(0 0)\n", Integer(12_345)),
        ("v,lon,lat\n\"12,345\",8.54,47.37\n", Integer(12_345)),
        ("v,w,wkt\n12.345,\"1,2\",POINT(0 0)\n", Float(12.345)),
        ("v;wkt\n12.345;POINT(0 0)\n1.234.567;POINT(0 0)\n", Integer(12_345)),
        ("v;wkt\n12.345;POINT(0 0)\n0,5;POINT(0 0)\n", Float(12_345.0)),
        ("v;wkt\n12.345;POINT(0 0)\n0.5;POINT(0 0)\n", Float(12.345)),
        ("v,wkt\n\"1,234,567.5\",POINT(0 0)\n", Float(1_234_567.5)),
        ("v;wkt\n−1\u{a0}234,5;POINT(0 0)\n", Float(-1234.5)),
        ("v;wkt\n1'234;POINT(0 0)\n", Integer(1234)),
    ];
    for (file, value) in files {
        assert_eq!(read("a.csv", file).column("v")[0], value, "{file}");
    }
    let doubtful = [
        ("v,wkt\n\"1,234\",POINT(0 0)\n", text("1,234")),
        ("v;lon;lat\n1,234;8.54;47.37\n", text("1,234")),
        ("v,lon,lat\n612 345 678,8.54,47.37\n", text("612 345 678")),
        ("v,lon,lat\n192.168.100.200,8.54,47.37\n", text("192.168.100.200")),
        ("v,lon,lat\n\"1,2\",8.54,47.37\n", text("1,2")),
        ("v;wkt\n12.345;POINT(0 0)\n", Float(12.345)),
    ];
    for (file, value) in doubtful {
        let loaded = read("a.csv", file);
        assert_eq!(loaded.column("v"), [value], "{file}");
        loaded.assert_told(&["line 2", "--decimal"]);
    }
    let into_floats = load_with("a.csv", table_of(&["1,234"]), held_as(FieldType::Float));
    assert_refused(into_floats, &["line 2", "more than one way", "--decimal"]);
}

#[test]
fn dates_are_read_in_the_order_that_their_column_shows() {
    let columns = [
        (["2026/03/01", "2026/1/5"], date("2026-03-01")),
        (["2026.03.01", "2026-01-31"], date("2026-03-01")),
        (["01/03/2026", "31/01/2026"], date("2026-03-01")),
        (["3/1/2026", "1/31/2026"], date("2026-03-01")),
        (["1.3.2026", "31.01.2026"], date("2026-03-01")),
        (["01-03-2026", "31-01-2026"], date("2026-03-01")),
        (["03/03/2026", "01/01/2026"], date("2026-03-03")),
        (["1 Mar 2026", "02-FEB-2026"], date("2026-03-01")),
        (["March 1, 2026", "Sept. 2, 2026"], date("2026-03-01")),
        (["infinity", "2026-01-31"], date("9999-12-31")),
        (["2026/03/01 08:00:00.250+01", "2026/03/01 08:00:00"], timestamp("2026-03-01T08:00:00.250+01:00")),
        (["2026-03-01 8:05", "2026-03-01 18:05"], timestamp("2026-03-01T08:05:00")),
        (["2026-03-01T08:00:00-0530", "2026-03-01 08:00:00 UTC"], timestamp("2026-03-01T08:00:00-05:30")),
        (["3/1/2026 12:05 AM", "1/31/2026 1:05:09 PM"], timestamp("2026-03-01T00:05:00")),
        (["January 1, 2026 1:05 pm", "2026-03-01 08:00:00"], timestamp("2026-01-01T13:05:00")),
        (["2026-03-01", "2026-03-01 08:00:00"], timestamp("2026-03-01T00:00:00")),
        (["1.2.10", "1.3.11"], text("1.2.10")),
        (["31/02/2026", "31/01/2026"], text("31/02/2026")),
    ];
    for (cells, value) in columns {
        assert_eq!(read("a.csv", table_of(&cells)).column("v")[0], value, "{cells:?}");
    }
    let beside = read("a.csv", "v,until,x,y\n01/03/2026,31/03/2026,0,0\n");
    assert_eq!(beside.column("v"), [date("2026-03-01")]);
    assert_eq!(load_with("a.csv", table_of(&["31/01/2026"]), by_id("v")).unwrap().ids(), ["31/01/2026"]);
}

#[test]
fn dates_that_can_be_read_in_two_ways_are_text_until_a_flag_settles_them() {
    for cells in [["01/02/2026", "03/04/2026"], ["31/01/2026", "01/31/2026"], ["31/01/26", "15/02/26"]] {
        let loaded = read("a.csv", table_of(&cells));
        assert_eq!(loaded.column("v"), cells.map(text));
        loaded.assert_told(&[cells[0], "line 2", "--date-order"]);
    }
    let orders = [
        ("01/02/2026", DateOrder::DayFirst, "2026-02-01"),
        ("01/02/2026", DateOrder::MonthFirst, "2026-01-02"),
        ("01/02/03", DateOrder::YearFirst, "2001-02-03"),
        ("1-Feb-99", DateOrder::DayFirst, "1999-02-01"),
    ];
    for (cell, order, iso) in orders {
        let options = ReadOptions { date_order: Some(order), ..Default::default() };
        assert_eq!(load_with("a.csv", table_of(&[cell]), options).unwrap().column("v"), [date(iso)]);
    }
    for options in [held_as(FieldType::Date), typed("v=date")] {
        assert_refused(load_with("a.csv", table_of(&["01/02/2026"]), options), &["line 2", "--date-order"]);
    }
}

#[test]
fn a_column_takes_the_type_that_is_asked_for_in_any_format() {
    let cases = [
        ("v=text", "1.10", text("1.10")),
        ("V=text", "2026-01-31", text("2026-01-31")),
        ("v=integer", "007", Integer(7)),
        ("v=integer", "12.0", Integer(12)),
        ("v=integer", "NA", Null),
        ("v=float", "+7", Float(7.0)),
        ("v=boolean", "Yes", Boolean(true)),
        ("v=date", "31/01/2026", date("2026-01-31")),
        ("v=time", "8:05 PM", Value::Time("20:05:00".into())),
        ("v=timestamp", "2026-01-31", timestamp("2026-01-31T00:00:00")),
        ("v=json", "[1, 2]", Value::Json("[1,2]".into())),
    ];
    let feature = |json: &str| format!(r#"{{"type":"Feature","geometry":null,"properties":{{"v":{json}}}}}"#);
    for (asked, cell, value) in cases {
        for file in [table_of(&[cell]), feature(&format!("{cell:?}"))] {
            assert_eq!(
                load_with("a", &file, typed(asked)).unwrap().column("v"),
                std::slice::from_ref(&value),
                "{file}"
            );
        }
    }
    for (asked, json, value) in
        [("v=text", "7", text("7")), ("v=float", "7", Float(7.0)), ("v=boolean", "0", Boolean(false))]
    {
        assert_eq!(load_with("a", feature(json), typed(asked)).unwrap().column("v"), [value]);
    }
    for file in [table_of(&["1.5"]), feature("1.5")] {
        assert_refused(load_with("a", &file, typed("v=integer")), &["\"1.5\"", "--type asks for integer"]);
        assert_refused(load_with("a", &file, typed("w=text")), &["--type names \"w\"", "\"v\""]);
    }
}
