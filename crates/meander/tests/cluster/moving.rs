//! Reads take each feature in exactly one state, while features move between nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use meander_client::{Aggregation, Client, Error, ErrorKind, Features, Id, Join, Query, SortKey, Value, Writes};

use crate::support::{Cluster, has_failpoints, is_debug, point, scattered, scattered_at, wait_until};

const FLEET: u32 = 5000;

fn loaded(nodes: usize, flags: &[&str]) -> Cluster {
    let cluster = Cluster::start(nodes);
    cluster.file("fleet.csv", scattered(FLEET));
    cluster.ok(&[&["load", "fleet", "fleet.csv", "--id", "id", "--partition-bytes", "16KiB"], flags].concat());
    cluster
}

/// Each turn takes a feature to where another one started.
fn jumps(ids: impl Iterator<Item = u32>, turn: u32, padding: usize) -> Writes {
    let mut writes = Writes::default();
    for id in ids {
        let [x, y] = scattered_at((id + turn * 1237) % FLEET);
        let properties = [("turn", Value::Integer(turn.into())), ("padding", Value::Text("x".repeat(padding).into()))];
        writes.put(i64::from(id), &point(x, y), properties).unwrap();
    }
    writes
}

async fn read_on(features: &mut Features, ids: &mut Vec<Id<'static>>, batches: usize) -> Result<(), Error> {
    for _ in 0..batches {
        let Some(batch) = features.next().await? else { break };
        ids.extend(batch.iter().map(|feature| feature.unwrap().id().into_owned()));
    }
    Ok(())
}

#[track_caller]
fn assert_each_once(mut ids: Vec<Id<'static>>, what: &str) {
    ids.sort();
    let is_right = ids.iter().cloned().eq((0..FLEET).map(|id| Id::Integer(id.into())));
    assert!(is_right, "{what} shows {} features, not each of {FLEET} once", ids.len());
}

async fn check(client: &Client, query: Query, what: &str) {
    let mut ids = Vec::new();
    read_on(&mut client.query(&query).await.unwrap(), &mut ids, usize::MAX).await.unwrap();
    assert_each_once(ids, what);
}

async fn check_other_reads(client: &Client) {
    let all = || Query::new("fleet");
    check(client, all().ordered(true), "a scan in order").await;
    check(client, all().limit(u64::from(FLEET)), "a scan with a limit").await;
    check(client, all().nearest([0.0, 0.0], u64::from(FLEET)), "a nearest search").await;
    check(client, all().order_by([SortKey::ascending("turn")]), "a sort").await;
    let totals = client.aggregate(&all(), &Aggregation::default()).await.unwrap();
    assert_eq!(totals.rows[0].count, u64::from(FLEET));
    let (mut pairs, mut met) = (client.join(&Join::new("fleet", "fleet")).await.unwrap(), Vec::new());
    while let Some(found) = pairs.next().await.unwrap() {
        met.extend(found.into_iter().filter(|(left, right)| left == right).map(|(id, _)| id));
    }
    assert_each_once(met, "a join with itself");
}

#[test]
fn every_read_shows_each_feature_once_while_all_jump_about_and_a_node_joins() {
    let mut cluster = loaded(3, &[]);
    cluster.set("balance.floor", "1KiB");
    let (client, is_over) = (cluster.client(), Arc::new(AtomicBool::new(false)));
    cluster.runtime.block_on(client.write("fleet", &jumps(0..FLEET, 0, 0))).unwrap();
    let drivers = [1, 10, 100].map(|size| {
        let (client, is_over) = (cluster.client(), is_over.clone());
        cluster.runtime.spawn(async move {
            for turn in (1..).take_while(|_| !is_over.load(Ordering::SeqCst)) {
                let ids = (0..size).map(|at| (turn * size + at) % FLEET);
                client.write("fleet", &jumps(ids, turn, 0)).await.unwrap();
            }
        })
    });
    // A release build is quick enough for many more.
    let rounds = if is_debug() { 20 } else { 1000 };
    let mut round = 0;
    while round < rounds || cluster.node_status("n4")["partitions"] == 0 {
        if round == rounds / 10 {
            cluster.add_nodes(1);
        }
        cluster.runtime.block_on(async {
            check(&client, Query::new("fleet"), "a scan").await;
            assert_eq!(client.count(&Query::new("fleet")).await.unwrap().features, u64::from(FLEET));
            if round % 10 == 0 {
                check_other_reads(&client).await;
            }
        });
        round += 1;
    }
    is_over.store(true, Ordering::SeqCst);
    drivers.into_iter().for_each(|driver| cluster.runtime.block_on(driver).unwrap());
    cluster.ok(&["verify"]);
}

#[test]
fn a_read_keeps_its_time_through_a_drain_and_a_failover() {
    let mut cluster = loaded(3, &["--replicas", "2"]);
    let (client, mut ids) = (cluster.client(), Vec::new());
    let mut features = cluster.runtime.block_on(client.query(&Query::new("fleet").ordered(true))).unwrap();
    let mut jump_and_read = |cluster: &Cluster, turn, batches| {
        cluster.runtime.block_on(async {
            read_on(&mut features, &mut ids, batches).await.unwrap();
            client.write("fleet", &jumps((0..FLEET).step_by(7), turn, 0)).await.unwrap();
        })
    };
    jump_and_read(&cluster, 1, 1);
    cluster.ok(&["drain", "n1"]);
    jump_and_read(&cluster, 2, 1);
    cluster.kill("n2");
    jump_and_read(&cluster, 3, usize::MAX);
    assert_each_once(ids, "the read");
}

#[test]
fn a_read_fails_if_a_restart_has_lost_the_features_as_they_were() {
    let mut cluster = loaded(2, &[]);
    let client = cluster.client();
    let mut features = cluster.runtime.block_on(client.query(&Query::new("fleet").ordered(true))).unwrap();
    cluster.runtime.block_on(client.write("fleet", &jumps(0..FLEET, 1, 0))).unwrap();
    for name in ["n1", "n2"] {
        cluster.kill(name);
        cluster.restart(name);
    }
    let error = cluster.runtime.block_on(read_on(&mut features, &mut Vec::new(), usize::MAX)).unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("run it again"), "{error}");
    cluster.runtime.block_on(check(&client, Query::new("fleet"), "the next scan"));
}

#[test]
fn a_long_read_outlasts_more_writes_than_a_node_remembers() {
    let cluster = loaded(2, &[]);
    cluster.ok(&["balance", "off"]);
    let (client, mut ids) = (cluster.client(), Vec::new());
    cluster.runtime.block_on(async {
        let mut features = client.query(&Query::new("fleet").ordered(true)).await.unwrap();
        for turn in 1..20 {
            client.write("fleet", &jumps(0..100, turn, 100_000)).await.unwrap();
            read_on(&mut features, &mut ids, usize::from((3..7).contains(&turn))).await.unwrap();
        }
        assert!(ids.len() < FLEET as usize);
        read_on(&mut features, &mut ids, usize::MAX).await.unwrap();
    });
    assert_each_once(ids, "the read");
}

/// The write is acknowledged, and then its directory's node stops before the old copy is removed.
#[test]
fn an_acknowledged_move_survives_a_crash_before_its_commit() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = loaded(2, &[]);
    cluster.hold("update.acknowledged");
    cluster.ok(&["update", "fleet", "7", "--geometry", "POINT(179.5 -89.5)"]);
    wait_until("the write has stopped", || cluster.is_held("update.acknowledged"));
    cluster.names().iter().for_each(|name| cluster.kill(name));
    cluster.release("update.acknowledged");
    cluster.names().iter().for_each(|name| cluster.restart(name));
    assert_eq!(cluster.ok(&["query", "fleet", "--bbox", "179.5,-89.5,179.5,-89.5", "--format", "ids"]), "7\n");
    assert_eq!(cluster.count("fleet"), u64::from(FLEET));
    cluster.ok(&["verify"]);
}
