//! Features that expire.

use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use crate::changes::{put, summaries, watched};
use crate::support::{Cluster, json_lines, scattered, scattered_with_noise, wait_until};

fn time(change: &Value) -> SystemTime {
    humantime::parse_rfc3339(change["time"].as_str().unwrap()).unwrap()
}

#[test]
fn a_feature_expires_once_after_its_last_write_and_shows_nothing_of_that_time() {
    let cluster = Cluster::start(2);
    cluster.file("some.csv", scattered(300));
    cluster.ok(&[
        "load",
        "c",
        "some.csv",
        "--id",
        "id",
        "--keep-changes",
        "1h",
        "--expire-after",
        "1h",
        "--index",
        "name",
    ]);
    put(&cluster, "c", "7", [1.0, 2.0], 30);
    cluster.ok(&["update", "c", "7", "--add", "speed=1"]);
    let seven = json!({"type": "Feature", "id": 7, "properties": {"id": 7, "speed": 31}, "geometry": {"type": "Point", "coordinates": [1.0, 2.0]}});
    cluster.settle();
    assert_eq!(json_lines(&cluster.ok(&["query", "c", "--where", "speed > 30"])), std::slice::from_ref(&seven));
    assert_eq!(json_lines(&cluster.ok(&["get", "c", "7"])), std::slice::from_ref(&seven));

    cluster.ok(&["alter", "c", "--expire-after", "4s"]);
    wait_until("all have expired", || cluster.count("c") == 0);
    let mut changes = Vec::new();
    wait_until("all are in the feed", || {
        changes = watched(&cluster, "c", "start", &[]).0;
        changes.len() >= 302
    });
    let (mut expired, mut expected) =
        (summaries(&changes[2..]), Vec::from_iter((0..300).map(|id| format!("expire {id}"))));
    expired.sort();
    expected.sort();
    assert_eq!(expired, expected);
    let history = json_lines(&cluster.ok(&["history", "c", "7"]));
    assert_eq!((&history[2]["before"], &history[2]["after"]), (&seven, &Value::Null));
    assert!(time(&history[2]).duration_since(time(&history[1])).unwrap() >= Duration::from_millis(3999));
    cluster.settle();
    assert_eq!(cluster.json(&["collections", "c"])["features"], 0);

    cluster.ok(&["alter", "c", "--expire-after", "off"]);
    put(&cluster, "c", "7", [1.0, 2.0], 31);
    assert_eq!(json_lines(&cluster.ok(&["query", "c"])), [seven]);
}

#[test]
fn what_is_due_is_in_no_answer_before_it_is_swept_nor_after_a_restart() {
    let mut cluster = Cluster::start(2);
    cluster.ok(&["balance", "off"]);
    cluster.ok(&["create", "c", "--keep-changes", "1h", "--expire-after", "3s"]);
    cluster.file("some.csv", scattered(300));
    cluster.ok(&["load", "c", "some.csv", "--id", "id"]);
    let written = Instant::now();
    // The features are all on one node, and half of the id directory is on the other, which sweeps nothing while it is down.
    let holder = cluster.partitions("c")[0]["nodes"][0].as_str().unwrap().to_string();
    watched(&cluster, "c", "now", &[]);
    ["n1", "n2"].into_iter().for_each(|name| cluster.kill(name));
    wait_until("they are due", || written.elapsed() > Duration::from_secs(3));
    cluster.restart(&holder);
    let world = ["--bbox", "-180,-90,180,90"];
    assert_eq!(cluster.count("c"), 0);
    for query in [&world[..], &["--near", "0,0", "--k", "5"], &["--order-by", "name"], &["--where", "name IS NOT NULL"]]
    {
        assert_eq!(cluster.ok(&[&["query", "c"], query].concat()), "", "{query:?}");
    }
    assert_eq!(cluster.ok(&["join", "c", "c", "--count"]), "0\n");

    cluster.restart(if holder == "n1" { "n2" } else { "n1" });
    cluster.fails(&["get", "c", "5"], "has no feature");
    cluster.fails(&["update", "c", "6", "--set", "name=late"], "has no feature");
    put(&cluster, "c", "7", [1.0, 2.0], 30);
    let history = json_lines(&cluster.ok(&["history", "c", "7"]));
    assert_eq!(summaries(&history[..3]), ["put 7", "expire 7", "put 7"]);
    assert_eq!(history[2]["before"], Value::Null);
    wait_until("all have expired", || watched(&cluster, "c", "start", &[]).0.len() >= 602);
    cluster.settle();
    assert_eq!(watched(&cluster, "c", "start", &[]).0.len(), 602);
}

#[test]
fn features_expire_while_a_node_with_others_is_down() {
    let mut cluster = Cluster::start(2);
    cluster.file("some.csv", scattered_with_noise(8000, 500));
    cluster.ok(&["load", "c", "some.csv", "--id", "id", "--keep-changes", "1h"]);
    cluster.settle();
    assert!(cluster.partitions("c").iter().any(|own| own["nodes"][0] == "n2"));
    let held = |cluster: &Cluster| cluster.json(&["collections", "c"])["features"].as_u64().unwrap();
    cluster.kill("n2");
    cluster.await_state("n2", "down");
    cluster.ok(&["alter", "c", "--expire-after", "1s"]);
    wait_until("those with both their copy and their id on n1 are gone", || held(&cluster) < 7000);
    cluster.restart("n2");
    wait_until("all are gone", || held(&cluster) == 0);
}
