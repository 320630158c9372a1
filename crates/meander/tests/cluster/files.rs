//! Users' files, into a cluster and out again. The readers and writers have finer tests in their own crate.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Cluster, data, has_program, has_python_with, json_lines, scattered, strings, succeeded, text};

const TOWNS: &str =
    "id,name,lon,lat,area,zip\n1,Zürich,8.5417,47.3769,87.88,08001\n2,Besançon,6.0241,47.2378,65.05,25000\n";

/// A collection's features by id, without null properties, which a table cannot tell from absent ones.
fn features(cluster: &Cluster, collection: &str) -> BTreeMap<String, Value> {
    let by_id = |mut feature: Value| {
        feature["properties"].as_object_mut().unwrap().retain(|_, value| !value.is_null());
        (feature["id"].to_string(), feature)
    };
    json_lines(&cluster.ok(&["query", collection])).into_iter().map(by_id).collect()
}

/// Every position of a geometry, or of the arrays within one.
fn positions(json: &Value) -> Vec<[f64; 2]> {
    match json {
        Value::Array(items) if items.first().is_some_and(Value::is_number) => {
            vec![[0, 1].map(|axis| items[axis].as_f64().unwrap())]
        }
        Value::Array(items) => items.iter().flat_map(positions).collect(),
        Value::Object(members) => members.values().flat_map(positions).collect(),
        _ => Vec::new(),
    }
}

fn bounds<'a>(features: impl Iterator<Item = &'a Value>) -> Option<[f64; 4]> {
    let corners = features.flat_map(|feature| positions(&feature["geometry"])).map(|[x, y]| [x, y, x, y]);
    corners.reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1]), a[2].max(b[2]), a[3].max(b[3])])
}

/// Loads each wanted sample as the collection `sample`, and visits it with its line of the manifest.
fn each_sample(cluster: &Cluster, wanted: impl Fn(&str) -> bool, mut visit: impl FnMut(&Value)) {
    let Some(folder) = data("formats") else { return };
    let manifest = json_lines(&std::fs::read_to_string(folder.join("manifest.jsonl")).unwrap());
    assert_eq!(manifest.len(), 73);
    for entry in manifest.iter().filter(|entry| wanted(entry["file"].as_str().unwrap())) {
        let path = folder.join(entry["file"].as_str().unwrap());
        let mut load = vec!["load", "sample", path.to_str().unwrap(), "--replace"];
        load.extend(entry["layer"].as_str().into_iter().flat_map(|layer| ["--layer", layer]));
        cluster.ok(&load);
        visit(entry);
    }
}

#[test]
fn a_table_without_geometry_is_loaded_and_added_to_but_replaces_no_geometry() {
    let cluster = Cluster::start(2);
    cluster.file("first.csv", "code,name\n1,Ada\n2,Bo\n");
    cluster.file("more.csv", "code,name\n2,Cy\n3,Di\n");
    cluster.ok(&["load", "customers", "first.csv", "--id", "code"]);
    cluster.ok(&["load", "customers", "more.csv"]);
    let found = json_lines(&cluster.ok(&["query", "customers", "--where", "name = 'Cy'"]));
    let expected = json!({"type": "Feature", "id": 2, "properties": {"code": 2, "name": "Cy"}, "geometry": null});
    assert_eq!((found, cluster.count("customers")), (vec![expected], 3));

    cluster.file("shops.csv", "code,lon,lat\n1,7,46\n");
    cluster.ok(&["load", "shops", "shops.csv", "--id", "code"]);
    cluster.fails(&["load", "shops", "first.csv"], "unlike the collection's features");
    cluster.ok(&["load", "shops", "more.csv", "--no-geometry"]);
    assert_eq!(cluster.count("shops"), 3);
}

#[test]
fn every_sample_matches_its_manifest() {
    let cluster = Cluster::start(2);
    each_sample(
        &cluster,
        |_| true,
        |entry| {
            let (found, file) = (features(&cluster, "sample"), &entry["file"]);
            let placed = found.values().filter(|feature| !positions(&feature["geometry"]).is_empty()).count();
            assert_eq!(
                json!([found.len(), placed, bounds(found.values())]),
                json!([entry["feature_count"], entry["nonempty_geometry_count"], entry["total_bounds"]]),
                "{file}"
            );
            if let Some(field) = entry["non_ascii"]["field"].as_str() {
                assert!(
                    found.values().any(|feature| feature["properties"][field] == entry["non_ascii"]["value"]),
                    "{file}"
                );
            }
        },
    );
}

#[test]
fn every_real_data_set_loads() {
    let Some(folder) = data("real") else { return };
    let sets: [(&str, &[&str], u64); 9] = [
        ("us_counties_2016_500k.shp.zip", &["--id", "GEOID"], 3233),
        ("geonames_cities500.csv.gz", &["--id", "geonameid"], 234_908),
        ("uk_output_areas_2011.parquet", &["--id", "OA11CD"], 181_408),
        ("osm_roads.parquet", &["--id", "osm_id"], 137_242),
        ("osm_buildings.fgb.gz", &[], 25_909),
        ("ne_50m_admin_0_countries.geojson.gz", &[], 241),
        ("ne_10m_world_map.gpkg.gz", &["--layer", "states_provinces"], 4556),
        ("pathology_cervix_biopsy_nuclei.parquet", &[], 19_197),
        ("pathology_cervix_biopsy_tissue.parquet", &[], 56),
    ];

    let cluster = Cluster::start(2);
    for (file, flags, count) in sets {
        cluster.ok(&[&["load", "real", folder.join(file).to_str().unwrap(), "--replace"], flags].concat());
        assert_eq!(cluster.count("real"), count, "{file}");
    }
}

/// Whether a load and a query give what a line of `cases.jsonl` says.
fn passes(cluster: &Cluster, name: &str, path: &std::path::Path, case: &Value) -> bool {
    let load = [vec!["load", name, path.to_str().unwrap()], strings(&case["load"])].concat();
    if case["refused"] == true {
        cluster.fails(&load, "line 3");
        return text(&cluster.run(&["query", name]).stderr).contains("there is no collection");
    }
    let ran = [load, [vec!["query", name], strings(&case["query"])].concat()].map(|command| cluster.run(&command));
    if !ran.iter().all(|ran| ran.status.success()) {
        return false;
    }
    let found = json_lines(&text(&ran[1].stdout));
    if let Some(expected) = case.get("ids") {
        let mut ids: Vec<_> = found.iter().map(|feature| feature["id"].as_str().unwrap()).collect();
        if case["ordered"] != true {
            ids.sort_unstable();
        }
        ids == strings(expected)
    } else if let Some(expected) = case.get("coordinates") {
        let numbers = |list: &Value| list.as_array().unwrap().iter().map(Value::as_f64).collect::<Vec<_>>();
        found.first().is_some_and(|first| numbers(&first["geometry"]["coordinates"]) == numbers(expected))
    } else if let Some(expected) = case["properties"].as_object() {
        expected.iter().all(|(name, value)| found[0]["properties"][name] == *value)
    } else {
        case["count"] == found.len()
    }
}

fn check_cases(folder: &str) {
    let Some(folder) = data(folder) else { return };
    let (cases, cluster) =
        (json_lines(&std::fs::read_to_string(folder.join("cases.jsonl")).unwrap()), Cluster::start(2));
    assert!(!cases.is_empty());
    let fails = |(number, case): &(usize, &Value)| {
        !passes(&cluster, &format!("case{number}"), &folder.join(case["file"].as_str().unwrap()), case)
    };
    let failed = cases.iter().enumerate().filter(fails).map(|(_, case)| format!("{}: {}\n", case["file"], case["why"]));
    let failed: String = failed.collect();
    assert!(failed.is_empty(), "{failed}");
}

#[test]
fn every_case_that_has_broken_another_store_passes() {
    check_cases("cases");
}

#[test]
fn every_file_that_is_easily_misread_gives_the_right_answer() {
    check_cases("misreads");
}

#[test]
fn a_box_finds_a_place_by_any_of_its_longitudes() {
    let cluster = Cluster::start(1);
    cluster.file("a.csv", "id,lon,lat\na,200,0\nb,-160,0\nc,-190,0\nd,170,0\ne,355,0\nf,5,0\ng,180,0\n");
    cluster.ok(&["load", "a", "a.csv", "--id", "id"]);
    let windows = [
        ("-165,0,-155,0", "ab"),
        ("195,0,205,0", "ab"),
        ("555,0,565,0", "ab"),
        ("165,0,175,0", "cd"),
        ("165,0,205,0", "abcdg"),
        ("165,0,-155,0", "abcdg"),
        ("-195,0,-155,0", "abcdg"),
        ("350,0,10,0", "ef"),
        ("-180,0,-170,0", ""),
        ("-180,0,180,0", "abcdefg"),
        ("100,0,900,0", "abcdefg"),
    ];
    for (window, expected) in windows {
        let mut ids: Vec<_> = cluster.ok(&["query", "a", "--bbox", window, "--format", "ids"]).chars().collect();
        ids.sort_unstable();
        assert_eq!(String::from_iter(ids).trim(), expected, "{window}");
    }
}

#[test]
fn a_flatgeobuf_export_names_its_layer_after_the_collection() {
    let cluster = Cluster::start(1);
    load_from_stdin(&cluster, "towns", TOWNS.as_bytes());
    cluster.ok(&["query", "towns", "--output", "out.fgb"]);
    if has_program("ogrinfo") {
        let listed = succeeded(Command::new("ogrinfo").arg(cluster.path("out.fgb")).output().unwrap());
        assert!(listed.contains("1: towns"), "{listed}");
    }
}

/// Prints how many features each file has, as pyarrow reads Parquet and ogrinfo reads the rest.
const OTHER_READERS: &str = r#"
import json, subprocess, sys
import pyarrow.parquet
for path in sys.argv[1:]:
    if path.endswith(".parquet"):
        table = pyarrow.parquet.read_table(path)
        table.validate(full=True)
        geo = json.loads(table.schema.metadata[b"geo"])
        column = geo["columns"][geo["primary_column"]]
        assert geo["version"] == "1.1.0" and "crs" in column, path
        assert column["covering"]["bbox"]["xmin"][0] in table.column_names, path
        print(table.num_rows)
    else:
        ran = subprocess.run(["ogrinfo", "-al", "-geom=SUMMARY", path], capture_output=True, text=True)
        assert ran.returncode == 0 and "ERROR" not in ran.stderr, (path, ran.stderr)
        print(ran.stdout.count("OGRFeature("))
"#;

#[test]
fn every_export_loads_back_the_same_and_is_read_by_gdal_or_pyarrow() {
    let (cluster, mut exports) = (Cluster::start(2), Vec::new());
    let awkward = "empty.shp polygonm.shp linez.shp utf8-property.shp date-property.shp a_utm.shp one.geojson \
                   geometrycollection.geojson data-point-wkt.csv alldatatypes.fgb heterogeneous.fgb \
                   world_land_robin.gpkg data-multilinestring-encoding_wkb.parquet";
    each_sample(
        &cluster,
        |file| awkward.split(' ').any(|name| file.ends_with(name)),
        |entry| {
            let before = features(&cluster, "sample");
            for extension in ["geojson", "geojsonl", "csv", "parquet", "fgb"] {
                let file = format!("{}.{extension}", exports.len());
                cluster.ok(&["query", "sample", "--output", &file]);
                cluster.ok(&["load", "again", &file, "--replace"]);
                assert!(features(&cluster, "again") == before, "{} as {extension}", entry["file"]);
                // No features make an empty file of lines, which GDAL takes for no format at all.
                if extension != "geojsonl" || !before.is_empty() {
                    exports.push((file, before.len().to_string()));
                }
            }
        },
    );
    if data("formats").is_none() || !has_program("ogrinfo") || !has_python_with("pyarrow") {
        return;
    }
    assert!(exports.len() >= 4 * awkward.split(' ').count(), "some samples are missing");
    let (files, counts): (Vec<_>, Vec<_>) = exports.into_iter().unzip();
    let read = Command::new("python3").args(["-c", OTHER_READERS]).args(files).current_dir(cluster.path("")).output();
    assert_eq!(succeeded(read.unwrap()).lines().collect::<Vec<_>>(), counts);
}

fn load_from_stdin(cluster: &Cluster, collection: &str, content: &[u8]) {
    let mut command = cluster.command(&["load", collection, "-", "--id", "id", "--replace"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(content).unwrap();
    succeeded(child.wait_with_output().unwrap());
}

#[test]
fn a_file_saved_in_other_ways_gives_the_same_features() {
    let cluster = Cluster::start(1);
    load_from_stdin(&cluster, "clean", TOWNS.as_bytes());
    let clean = features(&cluster, "clean");
    assert_eq!(clean["1"]["properties"], json!({"id": 1, "name": "Zürich", "area": 87.88, "zip": "08001"}));
    let lines = cluster.ok(&["query", "clean"]);
    let collection = json!({"type": "FeatureCollection", "features": json_lines(&lines)});
    let texts = [
        TOWNS.replace(',', "\t").replace('\n', "\r\n"),
        TOWNS.replace(',', "|").replace("lon|lat", "Longitude|LATITUDE"),
        TOWNS.replace(',', ";").replace('.', ","),
        format!("Towns in 2024\n\n{}", TOWNS.replace('\n', "\n,,,,,\n")),
        "id,name,area,zip,geom\n1,Zürich,87.88,08001,SRID=4326;POINT(8.5417 47.3769)\n\
         2,Besançon,65.05,25000,POINT (6.0241 47.2378)\n"
            .into(),
        collection.to_string(),
        format!("{collection:#}"),
        lines.replace("{\"type\":\"Feature\"", "\x1e{\"type\":\"Feature\""),
        lines,
    ];
    for text in texts {
        let marked = format!("\u{feff}{text}");
        let latin1 = text.chars().map(|letter| letter as u8).collect();
        let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for content in [text.clone().into_bytes(), marked.into_bytes(), latin1, utf16] {
            load_from_stdin(&cluster, "saved", &content);
            assert_eq!(features(&cluster, "saved"), clean, "{text}");
        }
    }
}

#[test]
fn flags_settle_what_a_file_leaves_open() {
    let cluster = Cluster::start(1);
    cluster.file("swapped.csv", "lon,lat\n-33.9,151.2\n");
    cluster.fails(&["load", "swapped", "swapped.csv"], "try --x lat --y lon");
    cluster.ok(&["load", "swapped", "swapped.csv", "--x", "lat", "--y", "lon"]);
    assert_eq!(bounds(features(&cluster, "swapped").values()), Some([151.2, -33.9, 151.2, -33.9]));

    cluster.file("odd.txt", b"n:v:from:to\nZ\x81rich:1,234:POINT(1 1):POINT(2 2)\n");
    let flags = ["--delimiter", ":", "--encoding", "cp850", "--decimal", "comma", "--geometry-column", "to"];
    cluster.ok(&[&["load", "odd", "odd.txt"][..], &flags].concat());
    let properties = json!({"n": "Zürich", "v": 1.234, "from": "POINT(1 1)"});
    assert_eq!(features(&cluster, "odd").into_values().next().unwrap()["properties"], properties);

    cluster.file("open.csv", "zip,seen,at\n8001,01/02/2026,47.5 8.25\n");
    let flags = ["--type", "zip=text", "--date-order", "dmy", "--geometry-column", "at", "--axis-order", "lat-lon"];
    cluster.ok(&[&["load", "open", "open.csv"][..], &flags].concat());
    let found = features(&cluster, "open").into_values().next().unwrap();
    assert_eq!(found["properties"], json!({"zip": "8001", "seen": "2026-02-01"}));
    assert_eq!(positions(&found["geometry"]), [[8.25, 47.5]]);

    std::fs::create_dir(cluster.path("parts")).unwrap();
    cluster.file("parts/a.csv", TOWNS);
    cluster.file("parts/b.csv", "id,lon,lat\n3,1,1\n4,east,1\n1,2,2\n");
    cluster.fails(&["load", "parts", "parts"], "parts/b.csv line 3");
    cluster.fails(&["load", "parts", "parts", "--skip-bad", "--id", "id"], "already that of parts/a.csv line 2");
    let said = text(&cluster.run(&["load", "parts", "parts", "--skip-bad"]).stderr);
    assert!(said.contains("1 bad row") && cluster.count("parts") == 4, "{said}");
    let rejects = json_lines(&std::fs::read_to_string(cluster.path("parts.rejects.jsonl")).unwrap());
    assert_eq!((rejects.len(), &rejects[0]["content"]), (1, &json!("4,east,1")));
}

#[test]
fn coordinates_are_reprojected_on_the_way_in_and_out_and_never_mixed() {
    let cluster = Cluster::start(1);
    cluster.file("a.csv", "id,lon,lat\n1,-0.1276,51.5072\n");
    cluster.file("b.csv", "id,lon,lat\n2,-0.1276,51.5072\n");
    cluster.ok(&["load", "grid", "a.csv", "--id", "id", "--to-crs", "EPSG:27700"]);
    cluster.ok(&["load", "grid", "b.csv", "--id", "id"]);
    assert_eq!(cluster.ok(&["query", "grid", "--bbox", "530043,180358,530044,180359", "--count"]), "2\n");
    let [west, south, ..] = bounds(json_lines(&cluster.ok(&["query", "grid", "--to-crs", "4326"])).iter()).unwrap();
    assert!((west + 0.1276).hypot(south - 51.5072) < 1e-6, "{west} {south}");

    cluster.ok(&["query", "grid", "--output", "grid.parquet"]);
    cluster.ok(&["load", "flat", "a.csv", "--crs", "planar"]);
    cluster.fails(&["load", "flat", "grid.parquet"], "cannot reproject from EPSG:27700 to planar");
}

#[test]
fn a_parquet_export_is_in_curve_order() {
    let cluster = Cluster::start(3);
    cluster.file("a.csv", scattered(5000));
    cluster.ok(&["load", "a", "a.csv", "--partition-bytes", "8KiB"]);
    cluster.ok(&["query", "a", "--output", "a.parquet"]);
    let (mut input, mut centres) =
        (meander_formats::Input::open(&[cluster.path("a.parquet")], Default::default()).unwrap(), Vec::new());
    let read = input.read(|row| {
        centres.push(row.bounds.centre());
        anyhow::Ok(())
    });
    assert_eq!(read.unwrap().rows, 5000);
    // Along a Hilbert curve through 5,000 points a step is about 4 degrees; one partition out of order adds hundreds.
    let longest =
        centres.windows(2).map(|pair| (pair[0].0 - pair[1].0).hypot(pair[0].1 - pair[1].1)).fold(0.0, f64::max);
    assert!(longest < 60.0, "{longest}");
}

#[test]
fn a_50_mb_polygon_loads_moves_and_comes_back() {
    let cluster = Cluster::start(2);
    let side = (0..3_200_000).map(|step| format!("{step} {}, ", step % 2)).collect::<String>();
    let polygon = format!("POLYGON (({side}0 9, 0 0))");
    cluster.file("big.csv", format!("wkt\n\"{polygon}\"\n"));
    cluster.ok(&["load", "big", "big.csv", "--crs", "planar"]);
    let holder = || {
        let partition = cluster.partitions("big").into_iter().find(|partition| partition["features"] == 1).unwrap();
        assert!(partition["bytes"].as_u64().unwrap() > 50_000_000);
        partition["nodes"][0].as_str().unwrap().to_owned()
    };
    let first = holder();
    cluster.ok(&["drain", &first]);
    assert_ne!(holder(), first);
    assert!(cluster.ok(&["query", "big", "--bbox", "5,0,6,1", "--format", "csv"]).contains(&polygon));
}
