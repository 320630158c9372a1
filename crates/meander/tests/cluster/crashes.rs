//! Every process is killed at every step of a move, a split and a cross-node update, with writes running.

use std::process::Stdio;

use meander_client::{Value, Writes};

use crate::support::{Cluster, Workload, has_failpoints, point, wait_until};

const VICTIMS: [&str; 3] = ["n1", "n2", "c1"];

/// Kills `victim` while a daemon stands at `step`, lets the others go on, and starts it again.
fn crash(cluster: &mut Cluster, workload: &Workload, step: &str, victim: &str) {
    eprintln!("killing {victim} at {step}");
    cluster.kill(victim);
    cluster.release(step);
    cluster.restart(victim);
    workload.progress();
}

#[test]
fn a_move_is_finished_or_undone() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = Cluster::start(2);
    cluster.ok(&["create", "c", "--partition-bytes", "16KiB"]);
    let workload = Workload::start(&cluster, "c", 900);
    wait_until("the collection is spread", || cluster.partitions("c").len() >= 3);
    cluster.ok(&["balance", "off"]);
    let relocate = |cluster: &Cluster, id: &str, to: &str| {
        cluster.command(&["balance", "move", id, to]).stderr(Stdio::null()).spawn().unwrap()
    };
    for step in
        ["begun", "receiving", "sent", "prepared", "paused", "finished", "committed"].map(|step| format!("copy.{step}"))
    {
        for victim in VICTIMS {
            // n1 is always the giver, and n2 the receiver.
            let id = cluster.partitions("c")[1]["id"].to_string();
            wait_until("the partition is on n1", || relocate(&cluster, &id, "n1").wait().unwrap().success());
            cluster.hold(&step);
            let mut mover = relocate(&cluster, &id, "n2");
            wait_until(&step, || cluster.is_held(&step));
            mover.kill().and_then(|()| mover.wait()).unwrap();
            crash(&mut cluster, &workload, &step, victim);
            wait_until("the move has ended", || cluster.status()["moves"]["active"] == 0);
            cluster.ok(&["verify"]);
        }
    }
    workload.finish(&cluster);
}

#[test]
fn a_split_is_finished_or_undone() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = Cluster::start(2);
    cluster.ok(&["create", "c", "--partition-bytes", "8KiB", "--replicas", "2"]);
    let workload = Workload::start(&cluster, "c", 300);
    let (client, mut added) = (cluster.client(), 0);
    for step in ["begun", "prepared", "paused", "finished", "committed"].map(|step| format!("split.{step}")) {
        for victim in VICTIMS {
            cluster.hold(&step);
            let mut writes = Writes::default();
            for number in added..added + 40 {
                writes
                    .put(
                        format!("bulk {number}"),
                        &point(f64::from(added) / 10.0, 1.0),
                        [("filler", Value::Text("x".repeat(400).into()))],
                    )
                    .unwrap();
            }
            added += 40;
            let client = client.clone();
            let bulk = cluster.runtime.spawn(async move { while client.write("c", &writes).await.is_err() {} });
            wait_until(&step, || cluster.is_held(&step));
            crash(&mut cluster, &workload, &step, victim);
            wait_until("the bulk write is through", || bulk.is_finished());
            cluster.runtime.block_on(bulk).unwrap();
            wait_until("every copy is in sync", || cluster.run(&["verify"]).status.success());
        }
    }
    workload.finish(&cluster);
    assert_eq!(cluster.ok(&["query", "c", "--format", "ids"]).matches("bulk").count(), added as usize);
}

/// In each batch some features go from n1 to n2 and some the other way, and each node lists some of the ids, so a
/// victim is at once giver, receiver and directory.
#[test]
fn an_update_across_nodes_leaves_one_copy() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = Cluster::start(2);
    cluster.ok(&["create", "c", "--partition-bytes", "4KiB"]);
    let workload = Workload::spread(&cluster, "c");
    for step in ["listing", "marking", "written", "committed"].map(|step| format!("update.{step}")) {
        for victim in VICTIMS.into_iter().cycle().take(5) {
            cluster.hold(&step);
            wait_until(&step, || cluster.is_held(&step));
            crash(&mut cluster, &workload, &step, victim);
            cluster.ok(&["verify"]);
        }
    }
    workload.finish(&cluster);
}

/// With the writer gone too, nothing retries: readers alone must see one copy.
#[test]
fn an_update_that_nobody_repeats_never_shows_twice() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", crate::support::scattered(2000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "4KiB"]);
    cluster.ok(&["balance", "off"]);
    for (step, lon) in [("listing", 170), ("marking", -170), ("written", 100), ("committed", -100)] {
        let step = format!("update.{step}");
        cluster.file("b.csv", format!("id,lon,lat\n7,{lon},{}\n", lon / 3));
        cluster.hold(&step);
        let mut writer = cluster.command(&["load", "c", "b.csv", "--id", "id"]).stderr(Stdio::null()).spawn().unwrap();
        wait_until(&step, || cluster.is_held(&step));
        writer.kill().and_then(|()| writer.wait()).unwrap();
        cluster.names().iter().for_each(|name| cluster.kill(name));
        cluster.release(&step);
        cluster.names().iter().for_each(|name| cluster.restart(name));

        assert_eq!(cluster.count("c"), 2000, "{step}");
        let moved = cluster.ok(&["get", "c", "7"]).contains(&format!("[{lon}"));
        assert_eq!(moved, ["update.written", "update.committed"].contains(&step.as_str()), "{step}");
        cluster.ok(&["verify"]);
    }
}
