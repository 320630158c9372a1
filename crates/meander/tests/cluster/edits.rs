//! Versions, conditional writes and partial updates.

use std::collections::HashSet;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use meander_catalog::ClusterErrorKind;
use meander_client::{Client, Error, ErrorKind, Id, Update, Value};
use meander_rpc::{Access, Peers};
use meander_wire::v1;
use serde_json::json;

use crate::support::{Cluster, has_failpoints, json_lines, point, scattered_at, succeeded, wait_until};

fn loaded(nodes: usize, flags: &[&str]) -> Cluster {
    let (cluster, row) = (Cluster::start(nodes), |id| (id, scattered_at(id)));
    let rows = (0..2000).map(row).map(|(id, [x, y])| format!("{id},{x},{y},0,0,0.5,free,2024-01-01\n"));
    cluster.file("cabs.csv", "id,lon,lat,rides,swaps,fare,state,due\n".to_string() + &rows.collect::<String>());
    cluster.ok(&[&["load", "cabs", "cabs.csv", "--id", "id", "--partition-bytes", "8KiB"], flags].concat());
    cluster
}

fn cab(cluster: &Cluster, id: &str) -> serde_json::Value {
    json_lines(&cluster.ok(&["get", "cabs", id, "--versions"])).remove(0)
}

fn version(cluster: &Cluster, id: &str) -> String {
    cab(cluster, id)["version"].as_str().unwrap().into()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn every_kind_of_write_gives_a_version_that_was_never_used() {
    let cluster = loaded(2, &[]);
    cluster.file("same.csv", format!("id,lon,lat\n7,{},{}\n", scattered_at(7)[0], scattered_at(7)[1]));
    let mut seen = HashSet::from([version(&cluster, "7")]);
    for commands in [
        "load cabs same.csv",
        "load cabs same.csv",
        "update cabs 7 --set state=busy",
        "update cabs --where id=7 --geometry POINT(170\t5)",
        "delete cabs 7;load cabs same.csv --if-absent",
        "backup saved;drop cabs;restore saved",
        "load cabs cabs.csv --id id --replace",
    ] {
        commands.split(';').for_each(|command| drop(cluster.ok(&words(command))));
        let now = version(&cluster, "7");
        assert!(now == version(&cluster, "7") && seen.insert(now), "{commands}");
    }
}

#[test]
fn a_version_lasts_through_moves_and_restarts_and_guards_a_write() {
    let mut cluster = loaded(2, &[]);
    let (loaded, updated) = (version(&cluster, "7"), cluster.json(&words("update cabs 8 --add rides=2")));
    cluster.add_nodes(1);
    cluster.ok(&["drain", "n1"]);
    for name in ["n2", "n3"] {
        cluster.kill(name);
        cluster.restart(name);
    }
    assert_eq!(updated, json!({"updated": 1, "versions": {"8": version(&cluster, "8")}}));

    cluster.ok(&["update", "cabs", "7", "--set", "state=busy", "--if-version", &loaded]);
    let before = cab(&cluster, "7");
    cluster.fails(&["update", "cabs", "7", "--set", "state=off", "--if-version", &loaded], "has changed");
    cluster.fails(&["delete", "cabs", "7", "--if-version", &loaded], "has changed");
    cluster.ok(&words("load cabs cabs.csv --if-absent"));
    assert_eq!(cab(&cluster, "7"), before);
    cluster.ok(&["delete", "cabs", "7", "--if-version", &version(&cluster, "7")]);
    cluster.fails(&["delete", "cabs", "7", "--if-version", &loaded], "has no feature 7");
    assert_eq!(cluster.json(&words("load cabs cabs.csv --if-absent"))["added"], 1);
    assert_eq!(cluster.run(&words("delete cabs 1 2 --if-version x")).status.code(), Some(2));
    cluster.ok(&["verify"]);
}

#[test]
fn an_update_changes_what_it_names_or_nothing() {
    let cluster = loaded(2, &[]);
    cluster.ok(&words(
        "update cabs 7 --set state= --set due=2025-02-28 --add rides=-3 --add fare=2 --geometry POINT(1\t2)",
    ));
    cluster.ok(&words("update cabs 7 --set swaps= --set state=007"));
    for _ in 0..2 {
        cluster.ok(&words("update cabs 7 --add swaps=5 --idempotency-key first"));
    }
    let updated = cab(&cluster, "7");
    let expected = json!({"id": 7, "rides": -3, "swaps": 5, "fare": 2.5, "state": "007", "due": "2025-02-28"});
    assert_eq!((&updated["properties"], updated["geometry"]["coordinates"][1].as_f64()), (&expected, Some(2.0)));
    assert_eq!(cluster.ok(&words("query cabs --bbox 1,2,1,2 --where due>DATE('2025-01-01') --format ids")), "7\n");

    for (change, error) in [
        ("--set rids=1", "did you mean \"rides\""),
        ("--set rides=many", "holds integer values"),
        ("--add rides=0.5", "holds integer values"),
        ("--set due=2025-02-29", "holds date values"),
        ("--add state=1", "only a number"),
        ("--add fare=inf", "only a number"),
        ("--add swaps=1", "comes twice"),
        ("--add rides=-9223372036854775807", "does not fit in 64 bits"),
    ] {
        cluster.fails(&words(&format!("update cabs 7 --set swaps=9 {change}")), error);
    }
    assert_eq!(cab(&cluster, "7"), updated);
    cluster.fails(&words("update cabs 8 none --set state=busy"), "no feature with the id \"none\"");

    // The features move into each other's way, and each is still updated once.
    let moved = cluster
        .json(&words("update cabs --bbox -180,-90,180,90 --where id>=1000 --add swaps=1 --geometry POINT(179\t-89)"));
    assert_eq!(moved["updated"], 1000);
    assert_eq!(cluster.ok(&words("query cabs --bbox 179,-89,179,-89 --where swaps=1 --count")), "1000\n");
    assert_eq!(cluster.count("cabs"), 2000);
}

#[test]
fn a_write_by_filter_tests_each_feature_again() {
    if !has_failpoints() {
        return;
    }
    let cluster = loaded(1, &[]);
    for (id, command) in [("7", "delete cabs"), ("8", "update cabs --add rides=1")] {
        // The query finds the feature while it is free, and the write finds it once it is busy.
        cluster.hold("edit.found");
        let filter = format!("id = {id} AND state = 'free'");
        let mut command = cluster.command(&[&words(command)[..], &["--json", "--where", &filter]].concat());
        let running = command.stdout(Stdio::piped()).spawn().unwrap();
        wait_until("the query has found it", || cluster.is_held("edit.found"));
        cluster.ok(&["update", "cabs", id, "--set", "state=busy"]);
        cluster.release("edit.found");
        assert!(succeeded(running.wait_with_output().unwrap()).contains(":0"));
        assert_eq!(cab(&cluster, id)["properties"]["rides"], 0);
    }
}

#[test]
fn an_addition_whose_answer_is_lost_is_made_once() {
    if !has_failpoints() {
        return;
    }
    let mut cluster = loaded(1, &[]);
    for (rides, step) in (1..).zip(["listing", "marking", "written"].map(|step| format!("update.{step}"))) {
        cluster.hold(&step);
        let adding = cluster.command(&words("update cabs 7 --add rides=1")).stdout(Stdio::piped()).spawn().unwrap();
        wait_until(&step, || cluster.is_held(&step));
        cluster.kill("n1");
        cluster.release(&step);
        cluster.restart("n1");
        succeeded(adding.wait_with_output().unwrap());
        assert_eq!(cab(&cluster, "7")["properties"]["rides"], rides);
    }
}

#[derive(Default)]
struct Tally {
    acknowledged: AtomicI64,
    in_doubt: AtomicI64,
}

impl Tally {
    fn count<T>(&self, outcome: Result<T, Error>) {
        match outcome.map_err(|error| (error.kind(), error)) {
            Ok(_) => drop(self.acknowledged.fetch_add(1, Ordering::SeqCst)),
            Err((ErrorKind::Unavailable, _)) => drop(self.in_doubt.fetch_add(1, Ordering::SeqCst)),
            Err((kind, error)) => assert_eq!(kind, ErrorKind::PreconditionFailed, "{error}"),
        }
    }

    fn done(&self) -> i64 {
        self.acknowledged.load(Ordering::SeqCst)
    }
}

async fn swap(client: &Client) -> Result<(), Error> {
    let (ids, wanted) = ([Id::from(7)], |(name, _): &(&str, Value<'_>)| *name == "swaps");
    let batch = client.get_with_versions("cabs", &ids).await?;
    let found = batch.iter().next().unwrap()?.properties().map(Result::unwrap).find(wanted);
    let Some((_, Value::Integer(swaps))) = found else { panic!("{found:?}") };
    let update = Update::default().set("swaps", Value::Integer(swaps + 1)).if_version(&batch.versions()[0]);
    client.update("cabs", &ids, &update).await.map(drop)
}

#[test]
fn contended_additions_and_swaps_count_once_while_the_feature_moves_and_nodes_die() {
    const SIZES: [i64; 2] = [2000, 400];
    let mut cluster = loaded(3, &["--replicas", "2"]);
    let tallies = Arc::new([Tally::default(), Tally::default()]);
    let work = |number: u32| {
        let (client, tallies) = (cluster.client(), tallies.clone());
        cluster.runtime.spawn(async move {
            let ([additions, swaps], mut step) = (&*tallies, number);
            while additions.done() < SIZES[0] || swaps.done() < SIZES[1] {
                step += 8;
                if additions.done() * SIZES[1] > swaps.done() * SIZES[0] && swaps.done() < SIZES[1] {
                    swaps.count(swap(&client).await);
                } else {
                    let [x, y] = scattered_at(step % 2000);
                    let update = Update::default().add("rides", Value::Integer(1)).geometry(point(x, y));
                    additions.count(client.update("cabs", &[7.into()], &update).await);
                }
            }
        })
    };
    let clients: Vec<_> = (0..8).map(work).collect();
    for (kill, name) in (1..).zip(["n1", "n2", "n3"]) {
        for step in 0..4 {
            wait_until("the clients get on", || tallies[0].done() >= kill * 400 + step * 100 - 300);
        }
        cluster.kill(name);
        cluster.restart(name);
    }
    clients.into_iter().for_each(|client| cluster.runtime.block_on(client).unwrap());
    for (tally, property) in tallies.iter().zip(["rides", "swaps"]) {
        let (found, in_doubt) =
            (cab(&cluster, "7")["properties"][property].as_i64().unwrap(), tally.in_doubt.load(Ordering::SeqCst));
        println!("{property}: {found}, with {} acknowledged and {in_doubt} in doubt", tally.done());
        assert!((tally.done()..=tally.done() + in_doubt).contains(&found));
    }
    assert_eq!(cluster.count("cabs"), 2000);
}

#[test]
fn a_generated_client_edits_by_grpc() {
    let (cluster, peers) = (loaded(2, &[]), Peers::new(Access::new(None, None).unwrap()));
    let (node, collection, ids) = (cluster.address("n2"), String::from("cabs"), vec![v1::FeatureId::from(Id::from(7))]);
    let get = v1::GetRequest { collection: collection.clone(), ids: ids.clone(), with_versions: true };
    let loaded = cluster.runtime.block_on(peers.call(node, &get)).unwrap().versions.remove(0);
    assert_eq!(loaded, version(&cluster, "7"));

    let add = vec![v1::Property { field: 0, value: Some(v1::property::Value::Integer(3)) }];
    let (fields, if_version) = (vec!["rides".into()], Some(loaded.clone()));
    let update = v1::UpdateRequest {
        collection: collection.clone(),
        ids: ids.clone(),
        fields,
        add,
        if_version,
        ..Default::default()
    };
    let updated = cluster.runtime.block_on(peers.call(node, &update)).unwrap().versions.remove(0).version;
    assert_eq!((&cab(&cluster, "7")["properties"]["rides"], &updated), (&json!(3), &version(&cluster, "7")));

    let delete = |version| {
        let precondition = Some(v1::write_if_request::Precondition::IfVersion(version));
        let request = v1::WriteIfRequest {
            collection: collection.clone(),
            delete: ids.clone(),
            precondition,
            ..Default::default()
        };
        cluster.runtime.block_on(peers.call(node, &request)).map(|reply| reply.deleted).map_err(|error| error.kind)
    };
    assert_eq!([delete(loaded), delete(updated)], [Err(ClusterErrorKind::PreconditionFailed), Ok(1)]);
}
