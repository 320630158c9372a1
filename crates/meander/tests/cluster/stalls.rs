//! Trouble that must neither go on for ever nor go unmentioned: full disks, limits, slow links and paused daemons.

use std::ffi::OsString;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;

use crate::support::{
    Cluster, Places, binary, disk_use, files, has_program, in_namespaces, noise, scattered, shell, text, wait_until,
};

/// A cluster whose node `n1` has a disk of this many MiB.
fn on_a_small_disk(size: u32) -> Cluster {
    let mut cluster = Cluster::start(0);
    shell(&format!("mkdir {0}; mount -t tmpfs -o size={size}m none {0}", cluster.path("n1").display()));
    cluster.add_nodes(1);
    cluster
}

fn unmount(mut cluster: Cluster) {
    cluster.kill("n1");
    shell(&format!("umount {}", cluster.path("n1").display()));
}

/// Rows of 10 KB, for the ids that `ids` gives.
fn large_rows(ids: impl Iterator<Item = u32>, letter: &str) -> String {
    let row = |id: u32| format!("{id},{},{},{letter}{}\n", id % 300 / 2, id / 300, noise(id.into(), 9999));
    "id,lon,lat,text\n".to_string() + &ids.map(row).collect::<String>()
}

#[test]
fn compactions_fit_in_the_room_that_is_left() {
    if !in_namespaces("stalls::compactions_fit_in_the_room_that_is_left") {
        return;
    }
    let cluster = on_a_small_disk(160);
    cluster.file("all.csv", large_rows(0..10_000, "a"));
    cluster.ok(&["load", "c", "all.csv", "--id", "id"]);
    shell(&format!("head -c 20m /dev/zero > {}", cluster.path("n1/filler").display()));
    // Every file becomes worth rewriting, and together they are over twice the free space.
    for letter in ["b", "c"] {
        cluster.file("some.csv", large_rows((0..10_000).step_by(13), letter));
        cluster.ok(&["load", "c", "some.csv", "--id", "id"]);
        wait_until("the dead space is given back", || disk_use(&cluster.path("n1/runs")) < 102_000_000);
    }
    assert_eq!(cluster.settle()["nodes"][0]["failing_jobs"], 0);
    assert!(!cluster.log("n1").contains("a compaction failed"));
    unmount(cluster);
}

#[test]
fn a_tiny_disk_that_was_written_full_takes_deletes_and_gives_partitions_away() {
    if !in_namespaces("stalls::a_tiny_disk_that_was_written_full_takes_deletes_and_gives_partitions_away") {
        return;
    }
    let mut cluster = on_a_small_disk(48);
    cluster.ok(&["create", "c"]);
    let load = |start: u32| {
        cluster.file("a.csv", large_rows(start..start + 100, "a"));
        cluster.run(&["load", "c", "a.csv", "--id", "id"])
    };
    let refused = (0..).step_by(100).map(load).find(|loaded| !loaded.status.success()).unwrap();
    assert!(text(&refused.stderr).contains("is full"), "{refused:?}");
    let full = cluster.count("c");
    assert!(full > 2000, "{full}");
    cluster.ok(&["delete", "c", "--bbox", "0,0,75,90"]);
    assert!(cluster.count("c") < full * 6 / 10);
    wait_until("there is room again", || cluster.node_status("n1")["disk_full"] == false);

    // Another program leaves it 10 MiB. By its weight it would keep nearly everything.
    cluster.settle();
    let disk = cluster.path("n1").display().to_string();
    shell(&format!("head -c $(($(df -k --output=avail {disk} | tail -1) - 10240))k /dev/zero > {disk}/filler"));
    cluster.add_node(&["--weight", "0.01"]);
    wait_until("it has made room", || cluster.node_status("n2")["bytes"].as_u64() > Some(2 << 20));
    let status = cluster.settle();
    assert!(
        status["nodes"][0]["disk_full"] == false && status["notes"].to_string().contains("no room for its share"),
        "{status}"
    );
    unmount(cluster);
}

#[test]
fn a_compaction_that_keeps_failing_backs_off_and_is_reported() {
    if !has_program("curl") {
        return;
    }
    let cluster = Cluster::start(1);
    let mut places = Places::load(&cluster, 1000, 1);
    cluster.settle();
    std::fs::rename(cluster.path("n1/runs"), cluster.path("runs")).unwrap();
    places.write(&cluster, 0..10);
    cluster.await_note("node n1 keeps failing to compact");
    let metrics = text(&cluster.fetch(&format!("{}/metrics", cluster.url("c1")), &[]).1);
    assert!(metrics.contains(r#"meander_node_failing_jobs{node="n1"} 1"#), "{metrics}");
    wait_until("it waits longer", || cluster.log("n1").contains("tried again in 4s"));
    std::fs::rename(cluster.path("runs"), cluster.path("n1/runs")).unwrap();
    wait_until("it has compacted", || cluster.node_status("n1")["failing_jobs"] == 0);
    places.check(&cluster);
}

/// Runs each daemon after these commands of the shell.
fn after(commands: &str) -> Vec<OsString> {
    vec!["sh".into(), "-c".into(), format!("{commands}; exec \"$@\"").into(), "sh".into(), binary().into()]
}

#[test]
fn a_write_to_sled_that_failed_needs_no_restart() {
    if !has_program("prlimit") {
        return;
    }
    let cluster = Cluster::run_by(after("trap '' XFSZ"), 1, 1);
    let mut places = Places::load(&cluster, 50, 1);
    (1..40).for_each(|rate| cluster.set("balance.rate", &format!("{rate}MiB")));
    cluster.settle();
    // Of the node's files, only sled's is written beyond this size.
    let limit = |bytes: &str| shell(&format!("prlimit --pid {} --fsize={bytes}:", cluster.process("n1")));
    limit("8000");
    cluster.ok(&["delete", "c", "7"]);
    cluster.await_note("n1/sled");
    limit("unlimited");
    wait_until("it has compacted", || cluster.node_status("n1")["failing_jobs"] == 0);
    places.write(&cluster, 0..60);
    cluster.settle();
    places.check(&cluster);
}

#[test]
fn a_node_has_more_files_than_it_may_keep_open() {
    let mut cluster = Cluster::run_by(after("ulimit -n 256"), 1, 1);
    cluster.file("a.csv", scattered(6000));
    (0..8).for_each(|number| drop(cluster.ok(&["load", &format!("c{number}"), "a.csv", "--partition-bytes", "4KiB"])));
    let mut places = Places::load(&cluster, 6000, 1);
    places.write(&cluster, 0..3000);
    assert_eq!(cluster.settle()["nodes"][0]["failing_jobs"], 0);
    assert!(files(&cluster.path("n1/runs")).len() > 512);
    cluster.kill("n1");
    cluster.restart("n1");
    places.check(&cluster);
    cluster.settle();
}

#[test]
fn a_leader_without_a_majority_is_not_ready_and_says_why() {
    if !has_program("curl") {
        return;
    }
    let mut cluster = Cluster::with_coordinators(3, 0);
    let leader = cluster.leader();
    let ready = |cluster: &Cluster| cluster.fetch(&format!("{}/readyz", cluster.url(&leader)), &[]).0;
    wait_until("the leader is ready", || ready(&cluster) == 200);
    let followers: Vec<String> = cluster.names().into_iter().filter(|name| *name != leader).collect();
    followers.iter().for_each(|name| cluster.kill(name));
    wait_until("it is not ready", || ready(&cluster) == 503);
    wait_until("it has said why", || cluster.log(&leader).contains("there is no leader"));
    cluster.restart(&followers[0]);
    wait_until("it is ready again", || ready(&cluster) == 200);
}

/// Passes each read on after `delay`.
async fn delayed(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, delay: Duration) {
    let (queue, mut queued) = tokio::sync::mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            queue.send((Instant::now() + delay, buffer[..length].to_vec())).ok();
        }
    };
    let write = async move {
        while let Some((due, bytes)) = queued.recv().await {
            tokio::time::sleep_until(due).await;
            to.write_all(&bytes).await.ok();
        }
        to.shutdown().await.ok();
    };
    tokio::join!(read, write);
}

/// An address that leads to `target` with this round trip.
fn distant(cluster: &Cluster, target: String, round_trip: Duration) -> String {
    let listener = cluster.runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    cluster.runtime.spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let Ok(far) = TcpStream::connect(&target).await else { continue };
            [&near, &far].iter().for_each(|socket| socket.set_nodelay(true).unwrap());
            let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
            tokio::spawn(delayed(near_in, far_out, round_trip / 2));
            tokio::spawn(delayed(far_in, near_out, round_trip / 2));
        }
    });
    address
}

#[test]
fn coordinators_280_ms_apart_elect_a_leader_and_another() {
    let mut cluster = Cluster::with_coordinators(0, 0);
    let own = ["c1", "c2", "c3"].map(|name| (name, cluster.free_address(name)));
    cluster.coordinators =
        own.iter().map(|(_, address)| distant(&cluster, address.clone(), Duration::from_millis(280))).collect();
    for ((name, address), advertised) in own.iter().zip(cluster.coordinators.clone()) {
        cluster.add_coordinator_with(name, address.clone(), &["--advertise", &advertised]);
    }
    let await_leader = |cluster: &Cluster| {
        let mut status = serde_json::Value::Null;
        wait_until("one leads", || {
            serde_json::from_slice(&cluster.run(&["status", "--json"]).stdout).map(|own| status = own).is_ok()
        });
        let leader = status["coordinators"].as_array().unwrap().iter().find(|own| own["state"] == "leader").unwrap();
        own[cluster.coordinators.iter().position(|address| leader["address"] == **address).unwrap()].0
    };
    await_leader(&cluster);
    cluster.add_nodes(1);
    let places = Places::load(&cluster, 100, 1);
    let leader = await_leader(&cluster);
    cluster.kill(leader);
    assert_ne!(await_leader(&cluster), leader);
    places.check(&cluster);
}

/// How many calls of this method a daemon has been asked since it started.
fn calls(cluster: &Cluster, name: &str, method: &str) -> usize {
    let is_call = |line: &&str| line.contains("\"served\"") && line.contains(&format!("/{method}\""));
    cluster.log(name).lines().filter(is_call).count()
}

#[test]
fn a_paused_daemon_is_not_waited_for_again_and_again() {
    let cluster = Cluster::secured(2);
    let places = Places::load(&cluster, 2000, 2);
    cluster.signal("n1", "STOP");
    places.check(&cluster);
    cluster.signal("n1", "CONT");
    cluster.await_state("n1", "up");
    assert!(calls(&cluster, "n1", "Scan") <= 1);

    // A node passes a call on with a patience of its own, which the caller's must not multiply.
    cluster.signal("c1", "STOP");
    let before = ["n1", "n2"].map(|name| calls(&cluster, name, "Status"));
    cluster.fails(
        &["status", "--cluster", &format!("{},{}", cluster.address("n1"), cluster.address("n2"))],
        "no coordinator is leading",
    );
    assert_eq!(["n1", "n2"].map(|name| calls(&cluster, name, "Status")), before);
    cluster.signal("c1", "CONT");
}

#[test]
fn a_new_node_gets_its_share_of_sixty_small_collections() {
    let mut cluster = Cluster::start(3);
    cluster.file("a.csv", scattered(1500));
    (0..60).for_each(|number| drop(cluster.ok(&["load", &format!("c{number}"), "a.csv", "--id", "id"])));
    cluster.add_nodes(1);
    let skew = cluster.settle()["skew"].as_f64().unwrap();
    assert!(skew < 0.1, "{skew}");
}
