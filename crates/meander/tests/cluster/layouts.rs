//! Layouts and placements on a live cluster, and `meander plan`.

use std::collections::BTreeSet;

use meander_layout::Method;
use serde_json::Value;

use crate::support::{
    Cluster, Workload, check_windows, data, files, json_lines, meander, scattered, succeeded, wait_until,
};

fn plan(arguments: &[&str]) -> Value {
    serde_json::from_str(&succeeded(meander().args(["plan", "--json"]).args(arguments).output().unwrap())).unwrap()
}

fn sum(partitions: &Value, field: &str) -> u64 {
    partitions.as_array().unwrap().iter().map(|partition| partition[field].as_u64().unwrap()).sum()
}

/// Each layout but the default, which other tests cover, gets one of the files. With `MEANDER_TEST_EVERYTHING` set,
/// every layout gets all of them, which takes minutes even with a release binary.
#[test]
fn the_answers_match_on_every_layout_also_after_growth() {
    let Some(folder) = data("answers") else { return };
    let [windows, nearest, joins] = ["windows", "nearest", "joins"]
        .map(|kind| json_lines(&std::fs::read_to_string(folder.join(format!("{kind}.jsonl"))).unwrap()));
    let word = |answer: &Value, field: &str| answer[field].as_str().unwrap().to_string();
    let sides = joins.iter().flat_map(|join| [word(join, "left"), word(join, "right")]);
    let all_files: BTreeSet<String> = windows.iter().map(|window| word(window, "file")).chain(sides).collect();
    let is_chosen = |layout: &str, file: &str| match layout {
        _ if std::env::var_os("MEANDER_TEST_EVERYTHING").is_some() => true,
        "hilbert" => false,
        "fg" | "slc" => file.starts_with("geonames"),
        "bsp" | "grid-xy" => file.starts_with("osm_roads"),
        _ => file.starts_with("us_counties"),
    };

    let mut cluster = Cluster::start(2);
    let layouts = Method::ALL.map(Method::name);
    for (layout, file) in layouts.iter().flat_map(|layout| all_files.iter().map(move |file| (layout, file))) {
        let (name, path) = (format!("{layout} {file}"), data(&format!("real/{file}")).unwrap());
        let id = windows.iter().find(|window| window["file"] == *file).map(|window| window["id"].as_str().unwrap());
        let flags = id.map_or(["--crs", "planar"], |id| ["--id", id]);
        if is_chosen(layout, file) {
            // Large partitions keep the number of moves down.
            let load = ["load", &name, path.to_str().unwrap(), "--layout", layout, "--partition-bytes", "1MiB"];
            cluster.ok(&[&load[..], &flags].concat());
        }
    }
    // The answers that a layout's collections can give, with those collections in place of the files.
    let asked = |answers: &[Value], layout: &str, fields: &[&str]| -> Vec<Value> {
        let rename = |mut answer: Value| {
            fields.iter().for_each(|field| answer[*field] = format!("{layout} {}", word(&answer, field)).into());
            answer
        };
        let is_loaded = |answer: &&Value| fields.iter().all(|field| is_chosen(layout, &word(answer, field)));
        answers.iter().filter(is_loaded).cloned().map(rename).collect()
    };
    let check = |cluster: &Cluster, layout: &str, by_tiles: bool| {
        for answer in asked(&nearest, layout, &["file"]) {
            let (near, ids) = (format!("--near={},{}", answer["near"][0], answer["near"][1]), &answer["ids"]);
            let k = ids.as_array().unwrap().len().to_string();
            let found = cluster.ok(&["query", &word(&answer, "file"), &near, "--k", &k, "--format", "ids"]);
            assert_eq!(found.lines().collect::<Value>(), *ids, "{answer}");
        }
        for answer in asked(&joins, layout, &["left", "right"]) {
            let [left, right, predicate] = ["left", "right", "predicate"].map(|field| word(&answer, field));
            let join = ["join", &left, &right, "--predicate", &predicate, "--count", "--layout", layout];
            assert_eq!(cluster.json(&join[..if by_tiles { 8 } else { 6 }]), answer["pairs"], "{answer}");
        }
        check_windows(cluster, &cluster.client(), &asked(&windows, layout, &["file"]))
    };
    assert!(layouts.iter().map(|layout| check(&cluster, layout, true)).sum::<usize>() >= 12 * 60);

    cluster.set("balance.rate", "unlimited");
    cluster.add_nodes(1);
    let status = cluster.settle();
    let is_even = |own: &Value| own["skew"].as_f64().unwrap() < 0.1 || own["features"].as_u64().unwrap() < 100;
    assert!(status["collections"].as_array().unwrap().iter().all(is_even), "{status}");
    assert!(layouts.iter().map(|layout| check(&cluster, layout, false)).sum::<usize>() >= 12 * 60);
}

#[test]
fn hcsdp_leaves_three_and_five_nodes_even_to_a_ten_thousandth() {
    let Some(counties) = data("real/us_counties_2016_500k.shp.zip") else { return };
    let counties = counties.to_str().unwrap();
    let mut cluster = Cluster::start(1);
    cluster.ok(&["balance", "off"]);
    for nodes in ["3", "5"] {
        cluster.add_nodes(2);
        cluster.ok(&["load", "c", counties, "--id", "GEOID", "--layout", "hcsdp", "--replace"]);
        let planned = plan(&[counties, "--id", "GEOID", "--layout", "hcsdp", "--partitions", nodes]);
        let skews = [&planned["skew"], &cluster.status()["skew"]].map(|skew| skew.as_f64().unwrap());
        assert!(skews.iter().all(|skew| *skew <= 1e-4), "{nodes} nodes: {skews:?}");
    }
}

#[test]
fn hca_cuts_the_areas_as_evenly_as_published() {
    let Some(areas) = data("real/uk_output_areas_2011.parquet") else { return };
    let planned = plan(&[areas.to_str().unwrap(), "--layout", "hca", "--partitions", "64"]);
    assert_eq!(
        (planned["partitions"].as_array().unwrap().len(), sum(&planned["partitions"], "features")),
        (64, 181_408)
    );
    assert!(planned["cv"].as_f64().unwrap() <= 0.169, "{}", planned["cv"]);
}

#[test]
fn every_placement_is_even_and_only_the_contiguous_one_keeps_neighbours_together() {
    let cluster = Cluster::start(3);
    cluster.ok(&["balance", "off"]);
    cluster.file("a.csv", scattered(20_000));
    for (layout, replicas) in [("hilbert", "1"), ("str", "2")] {
        for placement in ["contiguous", "round-robin", "proximity"] {
            let flags =
                ["--layout", layout, "--placement", placement, "--replicas", replicas, "--partition-bytes", "8KiB"];
            cluster.ok(&[&["load", "c", "a.csv", "--id", "id", "--replace"], &flags[..]].concat());
            let (status, partitions) = (cluster.settle(), cluster.partitions("c"));
            let runs = partitions.chunk_by(|a, b| a["nodes"][0] == b["nodes"][0]).count();
            assert!(status["skew"].as_f64().unwrap() < 0.05, "{layout} {placement}: {status}");
            assert!(
                if placement == "contiguous" { runs == 3 } else { runs > partitions.len() / 2 },
                "{placement}: {runs}"
            );
        }
    }
}

#[test]
fn a_tiled_collection_takes_writes_anywhere_and_splits_and_merges() {
    let mut cluster = Cluster::start(2);
    let corner = (0..3000).map(|at| format!("old{at},{},{}\n", f64::from(at % 60) / 10.0, f64::from(at / 60) / 10.0));
    cluster.file("a.csv", "id,lon,lat\n".to_string() + &corner.collect::<String>());
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--layout", "bos", "--partition-bytes", "4KiB"]);
    let workload = Workload::start(&cluster, "c", 900);
    cluster.add_nodes(1);
    wait_until("a partition has moved", || cluster.status()["moves"]["done"] != 0);
    let ids = cluster.ok(&["query", "c", "--bbox", "0,0,6,5", "--format", "ids"]);
    let old: Vec<&str> = ids.lines().filter(|id| id.starts_with("old")).collect();
    assert_eq!(old.len(), 3000);
    cluster.ok(&[&["delete", "c"], &old[..]].concat());
    assert_eq!(workload.finish(&cluster), [""; 0]);
    let history = cluster.json(&["balance", "history"]);
    let actions: BTreeSet<_> =
        history.as_array().unwrap().iter().map(|event| event["action"].as_str().unwrap()).collect();
    assert!(["split", "merge", "move"].iter().all(|action| actions.contains(action)), "{actions:?}");
}

#[test]
fn a_collection_stays_beside_another_through_splits_and_moves() {
    let mut cluster = Cluster::start(2);
    let are_together = |cluster: &Cluster| {
        let map = cluster.client().cluster().map();
        let [host, guest] =
            ["host", "guest"].map(|name| map.table(map.collection_named(name).unwrap().id.features()).unwrap());
        guest.partitions().iter().all(|own| host.meeting(&own.range).iter().all(|other| other.nodes == own.nodes))
    };
    cluster.file("a.csv", scattered(6000));
    cluster.file("b.csv", scattered(40));
    cluster.ok(&["load", "host", "a.csv", "--id", "id", "--layout", "bsp"]);
    cluster.ok(&["load", "guest", "b.csv", "--id", "id", "--beside", "host"]);
    cluster.fails(&["load", "host", "a.csv", "--replace", "--beside", "guest"], "itself");
    assert!(are_together(&cluster) && cluster.partitions("guest").len() == cluster.partitions("host").len());

    let before = cluster.partitions("host").len();
    cluster.file("c.csv", scattered(24_000));
    cluster.ok(&["load", "host", "c.csv", "--id", "id"]);
    cluster.ok(&["load", "guest", "a.csv", "--id", "id", "--beside", "host"]);
    cluster.add_nodes(2);
    assert!(cluster.settle()["skew"].as_f64().unwrap() < 0.1);
    assert!(are_together(&cluster) && cluster.partitions("host").len() > before);

    cluster.ok(&["drop", "host"]);
    cluster.ok(&["drain", "n1"]);
    assert!(cluster.settle()["skew"].as_f64().unwrap() < 0.25 && cluster.count("guest") == 6000);
}

#[test]
fn a_tile_join_gives_each_pair_once_on_every_layout() {
    let cluster = Cluster::start(2);
    // Boxes that share edges and corners, some of them very wide, and one feature with no geometry.
    let row = |at: u32| {
        let (x, y) = (f64::from(at * 7 % 41) * 8.0 - 170.0, f64::from(at * at % 23) * 6.0 - 70.0);
        let (east, north) = ((x + if at.is_multiple_of(50) { 200.0 } else { 8.0 }).min(180.0), y + 6.0);
        format!("{at},\"POLYGON(({x} {y},{east} {y},{east} {north},{x} {north},{x} {y}))\"\n")
    };
    cluster.file("a.csv", "id,wkt\n-1,\n".to_string() + &(0..300).map(row).collect::<String>());
    cluster.file("b.csv", scattered(1500));
    cluster.ok(&["load", "boxes", "a.csv", "--id", "id", "--layout", "str", "--partition-bytes", "4KiB"]);
    cluster.ok(&["load", "points", "b.csv", "--id", "id"]);
    let pairs = |join: &[&str], flags: &[&str]| {
        let mut lines: Vec<String> = cluster.ok(&[&["join"], join, flags].concat()).lines().map(Into::into).collect();
        lines.sort();
        lines
    };
    let joins: [&[&str]; 4] = [
        &["boxes", "boxes"],
        &["points", "boxes", "--distance", "1500000"],
        &["boxes", "points", "--predicate", "contains", "--right-where", "id > 100"],
        &["boxes", "points", "--count-by-left"],
    ];
    for (join, stride) in joins.into_iter().zip([1, 4, 6, 13]) {
        let expected = pairs(join, &[]);
        assert!(expected.len() > 100 && expected == pairs(join, &["--layout", "bsp"]), "{join:?}");
        for layout in Method::ALL.into_iter().step_by(stride) {
            assert!(expected == pairs(join, &["--layout", layout.name(), "--tiles", "14"]), "{join:?} on {layout}");
        }
    }
}

#[test]
fn a_plan_compares_draws_and_exports_with_no_cluster() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_string();
    std::fs::write(path("a.csv"), scattered(3000)).unwrap();

    let all =
        plan(&[&path("a.csv"), "--layout", "all", "--partitions", "9", "--sample", "0.1", "--svg", &path("a.svg")]);
    assert_eq!(all.as_array().unwrap().len(), Method::ALL.len());
    for one in all.as_array().unwrap() {
        assert_eq!(
            (one["partitions"].as_array().unwrap().len(), sum(&one["partitions"], "features")),
            (9, 3000),
            "{one}"
        );
    }
    assert_eq!(std::fs::read_to_string(path("a.svg")).unwrap().matches("<title>").count(), 9 * Method::ALL.len());

    let flags = ["--layout", "str", "--partitions", "105", "--parallel", "2", "--output", &path("parts")];
    let written = plan(&[&[path("a.csv").as_str()], &flags[..]].concat());
    assert_eq!(files(&folder.path().join("parts")).len(), 105);
    let last = plan(&[&path("parts/part-00104.parquet"), "--partitions", "1"]);
    for field in ["features", "bbox"] {
        assert_eq!(last["partitions"][0][field], written["partitions"][104][field]);
    }
    assert_eq!(meander().args(["plan", &path("a.csv")]).args(flags).output().unwrap().status.code(), Some(1));
    for wrong in [["--layout", "nope"], ["--partitions", "0"], ["--sample", "1.5"]] {
        assert_eq!(meander().args(["plan", &path("a.csv")]).args(wrong).output().unwrap().status.code(), Some(2));
    }
}
