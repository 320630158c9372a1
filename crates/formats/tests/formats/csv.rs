//! CSV as people and spreadsheets save it.

use meander_feature::{Field, FieldType, Value};
use meander_formats::{Decimal, Existing, Input, ReadOptions};
use meander_geometry::Crs;

use crate::support::{Folder, assert_refused, by_id, drain, load_with, read, text};

const CLEAN: &str =
    "id,name,lon,lat,area,zip\n1,Zürich,8.5417,47.3769,87.88,08001\n2,Besançon,-6.5,47.25,65.05,25000\n";

#[test]
fn a_file_saved_in_other_ways_gives_the_same_features() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let quoted: Vec<_> = CLEAN.lines().map(|line| format!("\"{}\"", line.replace(',', "\",\""))).collect();
    let variants: [(&str, Vec<u8>); 18] = [
        ("mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16", utf16(&format!("\u{feff}{}", CLEAN.replace(',', "\t")), u16::to_le_bytes)),
        ("UTF-16 unmarked", utf16(CLEAN, u16::to_be_bytes)),
        ("UTF-32", format!("\u{feff}{CLEAN}").chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect()),
        ("code page", encoding_rs::WINDOWS_1252.encode(CLEAN).0.into()),
        ("Windows lines", CLEAN.replace('\n', "\r\n").into()),
        ("old Mac lines", CLEAN.replace('\n', "\r").into()),
        ("pipes", CLEAN.replace(',', "|").into()),
        ("spaces", CLEAN.replace(',', "  ").into()),
        ("padding", CLEAN.replace(',', " , ").into()),
        ("decimal commas", CLEAN.replace(',', ";").replace('.', ",").into()),
        ("all quoted", quoted.join("\n").into()),
        ("title", format!("Towns, by lon, lat\n\nsep=,\n{CLEAN}").into()),
        ("empty rows", CLEAN.replace('\n', "\n\n,,,,,\n").into()),
        ("trailing delimiters", CLEAN.replace('\n', ",\n").into()),
        ("comment", format!("{CLEAN}# the end\n\x1a").into()),
        ("other names", CLEAN.replace("lon,lat", "Longitude (deg),LATITUDE").into()),
        ("qualified names", CLEAN.replace("lon,lat", "stop_lon,stopLat").into()),
    ];
    let clean = load_with("a.csv", CLEAN, by_id("id")).unwrap();
    assert_eq!(clean.shapes(), ["POINT (8.5417 47.3769)", "POINT (-6.5 47.25)"]);
    assert_eq!(clean.column("name"), [text("Zürich"), text("Besançon")]);
    for (way, content) in variants {
        let loaded = load_with("a", content, by_id("id")).unwrap_or_else(|error| panic!("{way}: {error}"));
        assert_eq!((&loaded.features, &loaded.fields), (&clean.features, &clean.fields), "{way}");
        assert_eq!(loaded.notices.contains("--encoding"), way == "code page", "{way}");
    }
}

#[test]
fn a_column_has_one_type_for_the_whole_file() {
    let columns = [
        (["1", "-2"], FieldType::Integer),
        (["1", "9223372036854775807"], FieldType::LargeInteger),
        (["1", "2.5e-3"], FieldType::Float),
        (["TRUE", "false"], FieldType::Boolean),
        (["2024-02-29", ""], FieldType::Date),
        (["2024-02-29 13:05:00", "2024-02-29T13:05:00.25+02:00"], FieldType::Timestamp),
        (["", ""], FieldType::Null),
        (["1234", "01234"], FieldType::Text),
        (["1", "NA"], FieldType::Integer),
        (["CH", "NA"], FieldType::Text),
        (["NA", "NA"], FieldType::Text),
        (["1", "+4412345"], FieldType::Text),
        (["1", "12E3"], FieldType::Text),
        (["1", "9223372036854775808"], FieldType::Text),
        (["0.5", "9007199254740993"], FieldType::Text),
        (["2024-02-29", "2023-02-29"], FieldType::Text),
    ];
    for ([first, last], field_type) in columns {
        let loaded = read("a.csv", format!("v,x,y\n{}{last},0,0\n", format!("{first},0,0\n").repeat(500)));
        assert_eq!(loaded.fields, [Field { name: "v".into(), field_type }], "{first} {last}");
        if field_type == FieldType::Text {
            assert_eq!(loaded.column("v")[499..], [text(first), text(last)]);
        }
    }
    let spaced = read("a.csv", "v,x,y\n2024-02-29 13:05:00,0,0\n");
    assert_eq!(spaced.column("v"), [Value::Timestamp("2024-02-29T13:05:00".into())]);
}

#[test]
fn a_number_that_can_be_read_in_two_ways_is_text_until_a_flag_settles_it() {
    let file = "v;wkt\n1,234;POINT(0 0)\n";
    let loaded = read("a.csv", file);
    assert_eq!(loaded.column("v"), [text("1,234")]);
    assert!(
        loaded.notices.contains("\"1,234\" on line 2") && loaded.notices.contains("--decimal"),
        "{}",
        loaded.notices
    );
    for (decimal, value) in [(Decimal::Point, Value::Integer(1234)), (Decimal::Comma, Value::Float(1.234))] {
        let options = ReadOptions { decimal: Some(decimal), ..Default::default() };
        assert_eq!(load_with("a.csv", file, options).unwrap().column("v"), [value]);
    }
}

#[test]
fn quotes_hold_delimiters_lines_and_quotes() {
    let loaded = read("a.csv", "v,x,y\n\"a,\r\n\"\"b\"\"\",0,0\n\"Old\" Town,0,0\n5\" pipe,0,0\n\"a \\\"b\\\"\",0,0\n");
    assert_eq!(loaded.column("v"), ["a,\r\n\"b\"", "\"Old\" Town", "5\" pipe", "a \"b\""].map(text));
}

#[test]
fn between_tabs_or_pipes_a_lone_quote_is_text() {
    let names = ["\"Old Mill", "meadow", "culvert 12\"", "\"", "ford", "\"last"];
    for row in ["v\t1\t2\n", "1\tv\t2\r\n", "1\t2\tv\n", "1|2|v\n", "v|1|2\n"] {
        let rows: String = names.iter().map(|name| row.replace('v', name)).collect();
        let loaded = read("a.csv", row.replace('1', "x").replace('2', "y") + &rows);
        assert_eq!(loaded.column("v"), names.map(text), "{row}");
    }
    let within_a_row = read("a.tsv", "v\tw\tx\ty\n\"Old\t12\"\t1\t2\n");
    assert_eq!([within_a_row.column("v"), within_a_row.column("w")], [[text("\"Old")], [text("12\"")]]);

    let quoted = read("a.tsv", "v\tx\ty\tw\n\"a\nb\"\t1\t2\t\"c\td\"\ne\t1\t2\t\"f\n\ng\"\nh\t1\t2\t\"i\nj\"\n");
    assert_eq!(quoted.column("v"), ["a\nb", "e", "h"].map(text));
    assert_eq!(quoted.column("w"), ["c\td", "f\n\ng", "i\nj"].map(text));
    assert_refused(load_with("a.tsv", "x\ty\tv\n1\t2\t\"a\neast\t2\tb\n", ReadOptions::default()), &["line 3"]);

    let commas = read("a.csv", "v,x,y\n\"Old Mill,1,2\nmeadow,3,4\nculvert 12\",5,6\n");
    assert!(commas.notices.contains("the quote on line 2 makes one cell"), "{}", commas.notices);
}

#[test]
fn a_row_of_totals_is_pointed_out() {
    read("a.csv", "n,x,y\na,1,2\nTotal,1,2\n").assert_told(&["line 3", "looks like a total"]);
    assert!(!read("a.csv", "n,x,y\nTotal,1,2\nShell,1,2\n").notices.contains("total"));
}

#[test]
fn geometry_may_be_wkt_ewkt_hex_or_geojson() {
    let cells = [
        "POINT(1 2)",
        "srid=27700;POINT(1 2)",
        "0101000000000000000000F03F0000000000000040",
        "\\x0101000020346c0000000000000000f03f0000000000000040",
        r#""{""type"":""Point"",""coordinates"":[1,2]}""#,
    ];
    let loaded = read("a.csv", format!("n,outline\n1,{}\n", cells.join("\n1,")));
    assert_eq!((loaded.shapes(), &*loaded.crs.name), (vec!["POINT (1 2)"; 5], "EPSG:27700"));
}

#[test]
fn a_bad_file_is_refused_by_line_and_cause() {
    let files: [(&[u8], &[&str]); 10] = [
        (b"n,lon,lat\na,1,2\n\"b\nc\",-33.9,151.2\n", &["a.csv line 3", "latitude 151.2", "--x lat --y lon"]),
        (b"n,lon,lat\na,1,2\nb,1,\n", &["line 3", "lat is \"\""]),
        (b"n,lon,lat\na,NaN,2\n", &["line 2", "not a finite number"]),
        (b"n,lon,lat\na,1,2\nb,c,1,2\n", &["line 3", "4 cells where the header has 3"]),
        (b"lon,lat,n\n1,2,\"a\n3,4,b\n", &["line 2", "never closed"]),
        (b"lon,lat,n\n1,2,\"a\n3,4,\"b\"\n", &["line 2", "not closed"]),
        (b"wkt\nSRID=4326;POINT(1 2)\nSRID=3857;POINT(1 2)\n", &["line 3", "SRID 3857"]),
        (b"a,1.5,2.5\nb,3.5,4.5\n", &["line 1 holds data", "header"]),
        (b"from_lon,from_lat,to_lon,to_lat\n1,2,3,4\n", &["several pairs", "--x"]),
        (b"name;b;l\nBern;46,9481;7,4474\n", &["no geometry column", "\"name\", \"b\", \"l\""]),
    ];
    for (content, words) in files {
        assert_refused(load_with("a.csv", content, ReadOptions::default()), words);
    }
    assert_refused(load_with("a.csv", CLEAN, by_id("code")), &["no column \"code\"", "\"zip\""]);
}

#[test]
fn named_columns_and_a_named_encoding_overrule_detection() {
    let options =
        ReadOptions { xy: Some(("B".into(), "a".into())), encoding: Some("cp850".into()), ..Default::default() };
    let loaded = load_with("a.csv", b"a,b,lon,lat,n\n1,2,3,4,Z\x81rich\n", options).unwrap();
    assert_eq!((loaded.shapes(), loaded.column("n")), (vec!["POINT (2 1)"], vec![text("Zürich")]));
}

#[test]
fn types_follow_the_collection_and_the_other_files() {
    let into = |field_type| ReadOptions {
        existing: Some(Existing {
            fields: vec![Field { name: "v".into(), field_type }],
            crs: Crs::wgs84(),
            has_geometry: true,
        }),
        ..Default::default()
    };
    assert_eq!(load_with("a.csv", "v,x,y\n1234,0,0\n", into(FieldType::Text)).unwrap().column("v"), [text("1234")]);
    assert_refused(load_with("a.csv", "v,x,y\n1,0,0\nsome,0,0\n", into(FieldType::Integer)), &["line 3", "integer"]);
    let large = load_with("a.csv", "v,x,y\n9007199254740993,0,0\n", into(FieldType::Float)).unwrap();
    assert_eq!(large.column("v"), [Value::Integer(9_007_199_254_740_993)]);

    let folder = Folder::new();
    let paths = [folder.write("a.csv", "v,x,y\n1234,0,0\n"), folder.write("b.csv", "v,x,y\n01234,0,0\n")];
    let loaded = drain(&mut Input::open(&paths, ReadOptions::default()).unwrap()).unwrap();
    assert_eq!(loaded.column("v"), [text("1234"), text("01234")]);
}

#[test]
fn ids_that_look_like_floats_stay_apart() {
    assert_eq!(load_with("a.csv", "id,x,y\n1.1,0,0\n1.10,0,0\n", by_id("id")).unwrap().ids(), ["1.1", "1.10"]);
    assert_eq!(load_with("a.csv", "id,x,y\n1.0,0,0\n20.0,0,0\n", by_id("id")).unwrap().ids(), ["1", "20"]);
}
