//! OGC API - Features and vector tiles, as GDAL's own drivers read them.

use std::f64::consts::PI;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    Cluster, data, has_program, hash_of, json_lines, scattered, scattered_at, succeeded, text, wait_until,
    with_known_windows,
};

fn has_tools() -> bool {
    has_program("ogr2ogr") && has_program("curl")
}

fn gdal(program: &str, arguments: &[&str]) -> String {
    succeeded(Command::new(program).args(arguments).env("no_proxy", "*").env("NO_PROXY", "*").output().unwrap())
}

fn features(arguments: &[&str]) -> Vec<Value> {
    json_lines(&gdal("ogr2ogr", &[&["-f", "GeoJSONSeq", "/vsistdout/"], arguments].concat()))
}

fn plain(value: &Value) -> String {
    value.as_str().map_or(value.to_string(), String::from)
}

fn get(cluster: &Cluster, path: &str) -> (u16, Value) {
    let url = if path.starts_with('/') { format!("{}{path}", cluster.url("n1")) } else { path.into() };
    let (status, body) = cluster.fetch(&url, &[]);
    (status, serde_json::from_slice(&body).unwrap())
}

/// Follows the `next` links, and checks each page's counts.
fn pages(cluster: &Cluster, path: &str) -> Vec<Value> {
    let (mut next, mut all) = (Some(path.to_string()), Vec::new());
    while let Some((status, page)) = next.map(|url| get(cluster, &url)) {
        assert_eq!(status, 200, "{page}");
        let (features, links) = (page["features"].as_array().unwrap(), page["links"].as_array().unwrap());
        assert!(page["numberReturned"] == features.len() && (all.is_empty() || !features.is_empty()));
        all.extend(features.iter().cloned());
        next = links.iter().find(|link| link["rel"] == "next").map(|link| plain(&link["href"]));
        assert!(next.is_some() || page["numberMatched"] == all.len());
    }
    all
}

/// GDAL takes seconds over each large window, so it gets one in six of those unless `MEANDER_TEST_EVERYTHING` is set.
#[test]
fn gdal_pages_through_the_known_windows_during_a_rebalance() {
    let Some((mut cluster, windows)) = has_tools().then(with_known_windows).flatten() else { return };
    let source = format!("OAPIF:{}", cluster.url("n1"));
    let listed = gdal("ogrinfo", &["-ro", &source]);
    assert!(windows.iter().all(|window| listed.contains(&plain(&window["file"]))), "{listed}");

    cluster.set("balance.rate", "512KiB");
    cluster.add_nodes(3);
    wait_until("moves have begun", || cluster.status()["moves"]["done"] != 0);
    let before = cluster.status()["moves"]["done"].as_u64().unwrap();
    let (large, small): (Vec<_>, Vec<_>) = windows.iter().partition(|window| window["count"].as_u64() > Some(1000));
    let step = if std::env::var_os("MEANDER_TEST_EVERYTHING").is_some() { 1 } else { 6 };
    for window in large.into_iter().step_by(step).chain(small) {
        let (name, count) = (plain(&window["file"]), window["count"].as_u64().unwrap());
        let edges: [f64; 4] = serde_json::from_value(window["bbox"].clone()).unwrap();
        let ([west, south, east, north], size) = (edges.map(|edge| edge.to_string()), (count / 3).clamp(2, 10_000));
        // GDAL has no box that crosses the antimeridian.
        let ids = if edges[0] > edges[2] {
            let path = format!(
                "/collections/{}/items?bbox={west},{south},{east},{north}&limit={size}",
                name.replace('/', "%2F")
            );
            pages(&cluster, &path).iter().map(|feature| plain(&feature["id"])).collect()
        } else {
            let (size, id) = (format!("PAGE_SIZE={size}"), plain(&window["id"]));
            let output = ["-f", "CSV", "/vsistdout/", "-select", &id];
            let rows = gdal(
                "ogr2ogr",
                &[&output[..], &["-oo", &size, "-spat", &west, &south, &east, &north, &source, &name]].concat(),
            );
            rows.lines().skip(1).map(|row| row.trim_matches(['"', ',']).to_string()).collect()
        };
        assert_eq!(hash_of(ids), window["sha256"], "{window}");
    }
    assert!(cluster.status()["moves"]["done"].as_u64().unwrap() > before + 3);
}

#[test]
fn features_are_filtered_reprojected_and_refused_as_the_standard_says() {
    if !has_tools() {
        return;
    }
    let cluster = Cluster::start(2);
    let odd = r#"a\' OR 'x' = 'x"#;
    let town = |id: u32, name: &str, x: f64| {
        let properties =
            json!({"name": name, "people": id * 1000, "capital": id == 1, "since": format!("200{id}-01-01")});
        json!({"type": "Feature", "id": id, "properties": properties, "geometry": {"type": "Point", "coordinates": [x, 52]}})
    };
    cluster.file(
        "towns.geojsonl",
        format!("{}\n{}\n{}\n", town(1, "Ely", -1.0), town(2, odd, 0.0), town(3, "Wells", 1.0)),
    );
    cluster.ok(&["load", "towns", "towns.geojsonl"]);
    cluster.ok(&["load", "grid", "towns.geojsonl", "--to-crs", "EPSG:27700"]);
    let ids = |query: &str| {
        let mut ids: Vec<_> =
            pages(&cluster, &format!("/collections/{query}")).iter().map(|own| plain(&own["id"])).collect();
        ids.sort();
        ids.join(" ")
    };
    assert_eq!(ids("towns/items?limit=1&datetime=../2020-01-01T00:00:00Z"), "1 2 3");
    assert_eq!(ids("towns/items?name=a%5C%27+OR+%27x%27+%3D+%27x"), "2");
    assert_eq!(ids("towns/items?capital=false&since=2003-01-01&people=3000"), "3");
    assert_eq!(ids("towns/items?filter=people%3E1000+OR+capital&name=Ely&filter-lang=cql2-text"), "1");
    assert_eq!(ids("grid/items?bbox=-0.001,50,170,52.001"), "2 3");
    assert_eq!(ids("grid/items?bbox=-180,-90,180,90"), "1 2 3");
    assert_eq!(ids("grid/items?bbox=100,0,120,10"), "");
    let x = get(&cluster, "/collections/grid/items/3").1["geometry"]["coordinates"][0].as_f64().unwrap();
    assert!((x - 1.0).abs() < 1e-6, "{x}");
    for wrong in [
        "limit=0",
        "limit=x",
        "bbox=1,2,3",
        "bbox=0,5,1,4",
        "nmae=x",
        "people=many",
        "filter=(",
        "cursor=x",
        "datetime=soon",
    ] {
        assert_eq!(get(&cluster, &format!("/collections/towns/items?{wrong}")).0, 400, "{wrong}");
    }
    for missing in
        ["/collections/x", "/collections/x/items", "/collections/towns/items/9", "/collections/towns/tiles/1/2/0", "/x"]
    {
        assert_eq!(get(&cluster, missing).0, 404, "{missing}");
    }

    let source = format!("OAPIF:{}", cluster.url("n1"));
    let summary = gdal("ogrinfo", &["-ro", "-so", &source, "towns"]);
    assert!(
        ["Feature Count: 3", "people: Integer", "since: Date"].iter().all(|line| summary.contains(line)),
        "{summary}"
    );
    assert_eq!(features(&["-where", "name = 'Wells'", &source, "towns"])[0]["properties"]["people"], 3000);
    assert_eq!(cluster.fetch(cluster.url("n1"), &["-H", "accept: text/html,*/*"]).0, 302);

    let allows = |origin: &str| {
        let (_, reply) = cluster.fetch(cluster.url("n1"), &["-i", "-H", &format!("origin: {origin}")]);
        text(&reply).contains("access-control-allow-origin")
    };
    assert!(!allows("https://maps.example"));
    cluster.set("http.cors", "https://maps.example");
    assert!(allows("https://maps.example") && !allows("https://other.example"));
}

/// Fetches a tile to where GDAL can tell its place from its path, and gives that path and its box.
fn tile(cluster: &Cluster, collection: &str, [zoom, column, row]: [u32; 3]) -> (String, [f64; 4]) {
    let template = plain(&get(cluster, &format!("/collections/{collection}/tiles")).1["tiles"][0]);
    let (status, bytes) = cluster.fetch(&template.replace("{z}/{x}/{y}", &format!("{zoom}/{column}/{row}")), &[]);
    assert!(status == 200 && bytes.len() < 5 << 18, "{status} {}", bytes.len());
    let file = cluster.file(&format!("{zoom}-{column}-{row}.pbf"), bytes);
    let share = |tiles: u32| f64::from(tiles) / f64::from(1 << zoom);
    let latitude = |row| (PI * (1.0 - 2.0 * share(row))).sinh().atan().to_degrees();
    (
        file.to_str().unwrap().into(),
        [share(column) * 360.0 - 180.0, latitude(row + 1), share(column + 1) * 360.0 - 180.0, latitude(row)],
    )
}

#[test]
fn gdal_finds_the_expected_features_in_tiles() {
    let Some(areas) = has_tools().then(|| data("real/uk_output_areas_2011.parquet")).flatten() else { return };
    let cluster = Cluster::start(2);
    cluster.ok(&["load", "areas", areas.to_str().unwrap(), "--id", "OA11CD"]);
    cluster.ok(&["query", "areas", "--bbox", "-0.5,51.3,0.3,51.7", "--output", "london.fgb"]);
    cluster.ok(&["load", "grid", "london.fgb", "--id", "OA11CD", "--to-crs", "EPSG:27700"]);
    for (collection, place) in [("areas", [11, 1023, 680]), ("areas", [14, 8186, 5448]), ("grid", [12, 2046, 1362])] {
        let (file, edges) = tile(&cluster, collection, place);
        let found: Vec<_> =
            features(&["-oo", "CLIP=NO", &file]).iter().map(|own| plain(&own["properties"]["OA11CD"])).collect();
        let within = |margin: f64| {
            let [x, y] = [edges[2] - edges[0], edges[3] - edges[1]].map(|side| side * margin);
            let bbox = format!("{},{},{},{}", edges[0] - x, edges[1] - y, edges[2] + x, edges[3] + y);
            cluster.ok(&["query", "areas", "--bbox", &bbox, "--format", "ids"])
        };
        let (inside, near) = (within(0.0), within(0.02));
        assert!(inside.lines().count() > 20 && inside.lines().all(|id| found.iter().any(|own| own == id)), "{place:?}");
        assert!(found.iter().all(|id| near.contains(id)), "{place:?}");
    }
    for place in [[0, 0, 0], [5, 15, 10], [10, 511, 340]] {
        assert!((200..60_000).contains(&features(&[&tile(&cluster, "areas", place).0]).len()));
    }

    cluster.file("a.csv", scattered(3000));
    cluster.ok(&["load", "places", "a.csv", "--id", "id"]);
    let points = features(&[&tile(&cluster, "places", [2, 2, 1]).0]);
    assert!(points.len() > 200);
    for point in points {
        let id = point["properties"]["id"].as_u64().unwrap();
        let expected = scattered_at(id.try_into().unwrap());
        let gaps = [0, 1].map(|axis| (point["geometry"]["coordinates"][axis].as_f64().unwrap() - expected[axis]).abs());
        assert!(gaps.iter().all(|gap| *gap < 0.012) && point["properties"]["name"] == format!("place {id}"), "{point}");
    }
}
