//! Backing up and restoring, and opening what the first release stored.

use std::process::Stdio;

use meander_client::Writes;
use serde_json::{Value, json};

use crate::support::{
    Cluster, disk_use, files, has_failpoints, json_lines, point, repository, scattered, succeeded, wait_until,
};

fn features(cluster: &Cluster, collection: &str) -> Vec<String> {
    let mut lines: Vec<String> = cluster.ok(&["query", collection]).lines().map(String::from).collect();
    lines.sort();
    lines
}

fn described(cluster: &Cluster) -> Vec<Value> {
    let listed: Vec<Value> = serde_json::from_value(cluster.json(&["collections"])).unwrap();
    listed
        .iter()
        .map(|own| json!([own["name"], own["features"], own["bytes"], own["crs"], own["layout"], own["fields"]]))
        .collect()
}

#[test]
fn a_backup_restores_whole_onto_fewer_nodes_and_a_damaged_one_not_at_all() {
    let cluster = Cluster::start(3);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "../a", "a.csv", "--id", "id", "--replicas", "3", "--layout", "bsp"]);
    cluster.ok(&["load", "b", "a.csv", "--beside", "../a"]);
    cluster.ok(&["load", "planar", "a.csv", "--crs", "planar"]);
    cluster.ok(&["create", "empty", "--crs", "EPSG:27700"]);
    cluster.ok(&["delete", "../a", "--bbox", "0,0,90,90"]);
    cluster.ok(&["backup", "saved"]);
    cluster.fails(&["backup", "saved"], "not empty");
    cluster.fails(&["restore", "saved"], "--replace");

    let (other, folder) = (Cluster::start(2), cluster.path("saved"));
    let restore = ["restore", folder.to_str().unwrap()];
    for file in files(&folder) {
        let whole = std::fs::read(&file).unwrap();
        let mut flipped = whole.clone();
        flipped.iter_mut().skip(whole.len() / 2).take(1).for_each(|byte| *byte ^= 1);
        for damaged in [&flipped, &whole[..whole.len() / 2]].into_iter().filter(|damaged| **damaged != whole) {
            std::fs::write(&file, damaged).unwrap();
            other.fails(&restore, "damaged");
        }
        std::fs::remove_file(&file).unwrap();
        other.fails(&restore, if file.ends_with("SHA256SUMS") { "not a finished backup" } else { "damaged" });
        std::fs::write(&file, whole).unwrap();
    }
    assert_eq!(other.json(&["collections"]), json!([]));

    other.ok(&restore);
    other.settle();
    assert_eq!(described(&other), described(&cluster));
    for name in ["../a", "b", "planar"] {
        assert!(features(&other, name) == features(&cluster, name), "{name}");
    }
    other.ok(&["delete", "b", "--bbox", "-180,-90,180,90"]);
    other.ok(&[&restore[..], &["--replace", "--collection", "b"]].concat());
    assert_eq!(other.count("b"), 20_000);
}

#[test]
fn an_increment_holds_what_changed_wherever_partitions_are_and_a_killed_one_does_no_harm() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(50_000));
    cluster.ok(&[
        "load",
        "c",
        "a.csv",
        "--id",
        "id",
        "--index",
        "id",
        "--keep-changes",
        "1h",
        "--partition-bytes",
        "64KiB",
    ]);
    cluster.ok(&["sql", "CREATE TABLE t (id serial PRIMARY KEY, note text NOT NULL DEFAULT 'a', at timestamptz)"]);
    cluster.ok(&["sql", "INSERT INTO t (at) VALUES ('2026-01-01'), (NULL)"]);
    cluster.ok(&["alter", "t", "--time", "at"]);
    cluster.ok(&["backup", "saved"]);
    let (full, first) = (disk_use(&cluster.path("saved")), features(&cluster, "c"));

    let ids = Vec::from_iter((0..50_000).step_by(100).map(|id| id.to_string()));
    cluster.ok(&Vec::from_iter(["delete", "c"].into_iter().chain(ids.iter().map(String::as_str))));
    cluster.add_nodes(2);
    assert!(cluster.settle()["moves"]["done"].as_u64().unwrap() > 0);
    let added = cluster.json(&["backup", "saved", "--incremental"])["bytes"].as_u64().unwrap();
    assert!(added * 20 < full, "{added} of {full}");
    let second = features(&cluster, "c");

    // The deleted features come back as they were, and others change.
    cluster.ok(&["load", "c", "a.csv"]);
    cluster.ok(&["sql", "UPDATE c SET geometry = ST_Point(1, 2, 4326) WHERE id < 50; DELETE FROM t WHERE at IS NULL"]);
    let whole = files(&cluster.path("saved")).len();
    cluster.signal("n1", "STOP");
    let mut killed = cluster.command(&["backup", "saved", "--incremental"]).spawn().unwrap();
    wait_until("it has begun to write", || files(&cluster.path("saved")).len() > whole);
    killed.kill().unwrap();
    killed.wait().unwrap();
    cluster.signal("n1", "CONT");
    let (other, folder) = (Cluster::start(1), cluster.path("saved"));
    let restored = |flags: &[&str]| {
        other.ok(&[&["restore", folder.to_str().unwrap(), "--replace"], flags].concat());
        features(&other, "c")
    };
    assert!(restored(&[]) == second);

    cluster.settle();
    assert_eq!(cluster.json(&["backup", "saved", "--incremental"])["increment"], 2);
    assert_eq!(std::fs::read_dir(&folder).unwrap().filter(|own| own.as_ref().unwrap().path().is_dir()).count(), 2);
    assert!(restored(&["--increment", "0"]) == first && restored(&["--increment", "1"]) == second);
    assert!(restored(&[]) == features(&cluster, "c"));
    let definitions = |cluster: &Cluster| {
        let own = |at: usize| {
            ["indexes", "time", "keep_changes_seconds"].map(|key| cluster.json(&["collections"])[at][key].clone())
        };
        (
            own(0),
            own(1),
            features(cluster, "t"),
            cluster.ok(&["sql", "INSERT INTO t (at) VALUES (NULL) RETURNING note"]),
        )
    };
    assert_eq!(definitions(&other), definitions(&cluster));

    std::fs::remove_file(folder.join("SHA256SUMS.1")).unwrap();
    cluster.fails(&["restore", "saved", "--replace"], "SHA256SUMS.1: it is missing");
    cluster.fails(&["backup", "saved", "--incremental"], "damaged");
}

#[test]
fn increments_follow_dropped_fields_and_collections_and_add_to_a_backup_of_format_1() {
    let (cluster, other) = (Cluster::start(1), Cluster::start(1));
    let folder = cluster.path("saved");
    std::fs::create_dir(&folder).unwrap();
    for file in files(&repository().join("tests/fixtures/v1/backup")) {
        std::fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();
    }
    cluster.ok(&["restore", "saved"]);
    cluster.file("a.csv", scattered(100));
    let changes: [&[&str]; 4] = [
        &["delete", "places", "7"],
        &["alter", "places", "--drop-field", "name"],
        &["drop", "shapes"],
        &["load", "shapes", "a.csv"],
    ];
    for change in changes {
        cluster.ok(change);
        for saved in [folder.clone(), cluster.path("fresh")].map(|own| own.to_str().unwrap().to_string()) {
            cluster.ok(&["backup", &saved, "--incremental"]);
            other.ok(&["restore", &saved, "--replace"]);
            for name in described(&cluster).iter().map(|own| own[0].as_str().unwrap()) {
                assert!(features(&other, name) == features(&cluster, name), "{change:?} {name}");
            }
        }
    }
}

#[test]
fn features_that_cross_the_scan_during_a_backup_or_an_increment_are_in_it_once() {
    if !has_failpoints() {
        return;
    }
    let cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    for (flags, step) in [(&[][..], 7), (&["--incremental"], 5)] {
        cluster.hold("backup.scanning");
        let backup = cluster.command(&[&["backup", "saved"], flags].concat()).stdout(Stdio::piped()).spawn().unwrap();
        wait_until("the scan has begun", || cluster.is_held("backup.scanning"));
        // The curve starts in the south-west corner and ends in the south-east one.
        let mut writes = Writes::default();
        for id in (0..20_000).step_by(step) {
            writes.put(id, &point(if id % 2 == step as i64 / 7 { -179.99 } else { 179.99 }, -89.99), []).unwrap();
        }
        cluster.runtime.block_on(cluster.client().write("c", &writes)).unwrap();
        cluster.release("backup.scanning");
        succeeded(backup.wait_with_output().unwrap());

        cluster.ok(&["restore", "saved", "--replace"]);
        let mut ids: Vec<i64> =
            cluster.ok(&["query", "c", "--format", "ids"]).lines().map(|id| id.parse().unwrap()).collect();
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..20_000));
    }
    assert!(cluster.path("saved/0.corrections").metadata().unwrap().len() > 10_000);
}

#[test]
fn of_two_backups_to_one_folder_at_once_none_spoils_the_other() {
    if !has_failpoints() {
        return;
    }
    let cluster = Cluster::start(1);
    cluster.file("a.csv", scattered(100));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    for (quick, slow_succeeds) in [(&["backup", "saved"][..], true), (&["backup", "saved", "--incremental"], false)] {
        cluster.hold("backup.scanning");
        let mut slow = cluster.command(&["backup", "saved", "--incremental"]).spawn().unwrap();
        wait_until("the scan has begun", || cluster.is_held("backup.scanning"));
        cluster.ok(quick);
        cluster.release("backup.scanning");
        assert_eq!(slow.wait().unwrap().success(), slow_succeeds);
        assert_eq!(cluster.json(&["restore", "saved", "--replace"])["features"], 100);
    }
}

#[test]
fn the_directories_and_the_backup_of_format_1_open_whole() {
    open_fixtures("v1");
}

#[test]
fn the_directories_and_the_backup_of_format_2_open_whole_with_their_indexes() {
    for cluster in open_fixtures("v2") {
        let indexes = cluster.json(&["index", "list", "places"]);
        let names: Vec<_> = indexes.as_array().unwrap().iter().map(|index| index["property"].clone()).collect();
        assert_eq!(names, ["name", "seen", "size"]);
        let filters = [
            ("name", "name = 'place 123'", 1),
            ("size", "size BETWEEN 100 AND 100.75", 4),
            ("seen", "seen = TIMESTAMP('2024-01-02T00:00:00Z')", 1),
        ];
        for (index, filter, count) in filters {
            let plan = cluster.json(&["query", "places", "--where", filter, "--explain"]);
            assert_eq!((&plan["indexes"][0], &plan["features"]), (&index.into(), &count.into()), "{filter}");
        }
    }
}

/// Gives the cluster that opened the directories, and the one that restored the backup. `tests/fixtures/README.md` says
/// how those were made.
fn open_fixtures(version: &str) -> [Cluster; 2] {
    let fixtures = repository().join("tests/fixtures").join(version);
    let check = |cluster: &Cluster| {
        cluster.settle();
        for name in ["places", "shapes"] {
            let mut found = json_lines(&cluster.ok(&["query", name]));
            found.sort_by_key(|feature| feature["id"].to_string());
            let mut expected = json_lines(&std::fs::read_to_string(fixtures.join(format!("{name}.geojsonl"))).unwrap());
            expected.sort_by_key(|feature| feature["id"].to_string());
            assert!(found == expected, "{name}");
        }
        cluster.ok(&["delete", "places", "7"]);
        cluster.fails(&["get", "places", "7"], "7");
    };
    let mut opened = Cluster::unpacked(&fixtures.join("directories.tar.gz"), 2);
    opened.add_nodes(1);
    check(&opened);
    let restored = Cluster::start(1);
    restored.ok(&["restore", fixtures.join("backup").to_str().unwrap()]);
    check(&restored);
    [opened, restored]
}
