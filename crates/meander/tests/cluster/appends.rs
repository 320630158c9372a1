//! Large loads into a collection that exists, which arrive as files.

use std::process::Stdio;

use crate::support::{Cluster, Places, has_failpoints, json_lines, scattered_at, text, wait_until};

const MANY: u32 = 25_000;

fn rows(ids: std::ops::Range<u32>) -> String {
    let row = |id: u32| {
        let [lon, lat] = scattered_at(id);
        format!("{id},{lon},{lat},9\n")
    };
    "id,lon,lat,round\n".to_string() + &ids.map(row).collect::<String>()
}

#[test]
fn new_ids_are_added_and_taken_ones_replaced_with_new_versions_and_indexes() {
    let mut cluster = Cluster::start(2);
    let mut places = Places::load(&cluster, 3000, 2);
    let version =
        |cluster: &Cluster, id: &str| json_lines(&cluster.ok(&["get", "c", id, "--versions"]))[0]["version"].clone();
    cluster.ok(&["index", "add", "c", "round"]);
    let [untouched, replaced, deleted] = ["0", "2999", "2500"].map(|id| version(&cluster, id));
    cluster.ok(&["delete", "c", "2500"]);
    cluster.ok(&["balance", "off"]);
    places.write(&cluster, 2000..2000 + MANY);
    places.check(&cluster);
    assert!(
        version(&cluster, "0") == untouched
            && version(&cluster, "2999") != replaced
            && version(&cluster, "2500") != deleted
    );
    assert_eq!(cluster.ok(&["query", "c", "--where", "round = 1", "--count"]).trim(), MANY.to_string());

    // One taken id, which no sample finds, and the fields in another order with one more.
    let rows = (MANY + 1999..2 * MANY + 2000).map(|id| format!("x,2,{id},1,{}\n", id % 80));
    cluster.file("b.csv", "name,round,id,lon,lat\n".to_string() + &rows.collect::<String>());
    let output = cluster.run(&["load", "c", "b.csv", "--json"]);
    let counts = &json_lines(&text(&output.stdout))[0];
    assert!(
        counts["added"] == MANY && counts["replaced"] == 1 && !text(&output.stderr).contains("in batches"),
        "{output:?}"
    );
    places.0.extend((MANY + 1999..2 * MANY + 2000).map(|id| (id, 2)));
    for node in cluster.nodes() {
        cluster.kill(&node);
        cluster.restart(&node);
    }
    cluster.settle();
    places.check(&cluster);
    cluster.ok(&["verify"]);
}

#[test]
fn a_collection_that_keeps_changes_logs_every_feature() {
    let cluster = Cluster::start(2);
    cluster.ok(&["create", "c", "--keep-changes", "1h"]);
    cluster.file("a.csv", rows(0..MANY));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    let lines = json_lines(&cluster.ok(&["watch", "c", "--from", "start", "--until-now"]));
    assert_eq!(lines.iter().filter(|line| line["change"] == "put").count(), MANY as usize);
}

#[test]
fn a_racing_write_or_a_crash_leaves_one_feature_for_each_id() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = Cluster::start(2);
    let mut places = Places::load(&cluster, 1000, 1);
    cluster.ok(&["balance", "off"]);
    let accidents = [("append.uploaded", None), ("append.paused", Some("n1")), ("append.paused", Some("c1"))];
    for ((step, victim), first) in accidents.into_iter().zip((1000..).step_by(MANY as usize)) {
        cluster.file("a.csv", rows(first..first + MANY));
        cluster.hold(step);
        let load = cluster.command(&["load", "c", "a.csv"]).stderr(Stdio::piped()).spawn().unwrap();
        wait_until(step, || cluster.is_held(step));
        match victim {
            Some(victim) => cluster.kill(victim),
            None => places.write(&cluster, first + 5..first + 6),
        }
        cluster.release(step);
        victim.into_iter().for_each(|victim| cluster.restart(victim));
        let output = load.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
        places.0.extend((first..first + MANY).map(|id| (id, 9)));
        places.check(&cluster);
        cluster.ok(&["verify"]);
    }
}
