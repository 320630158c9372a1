//! Writes by id, and the balance that follows them.

use std::collections::BTreeMap;
use std::process::Stdio;

use meander_catalog::FencingToken;
use meander_client::{ErrorKind, Query, Rect, Value, Writes};
use meander_rpc::{Access, Peers};
use meander_wire::{internal, v1};

use crate::support::{Cluster, data, has_failpoints, json_lines, point, scattered, wait_until};

#[test]
fn features_are_inserted_replaced_got_and_deleted() {
    let cluster = Cluster::start(2);
    cluster.ok(&["create", "c"]);
    cluster.fails(&["create", "c"], "already");
    let client = cluster.client();
    let put = |id: i64, x: f64, value: Value<'static>| {
        let mut writes = Writes::default();
        writes.put(id, &point(x, 0.0), [("size", value)]).unwrap();
        cluster.runtime.block_on(client.write("c", &writes))
    };
    assert_eq!(put(-7, 1.0, Value::Integer(1)).unwrap().inserted, 1);
    assert_eq!(put(-7, 170.0, Value::Float(0.5)).unwrap().replaced, 1);
    let refused = put(8, 2.0, Value::Text("large".into())).unwrap_err();
    assert!(refused.kind() == ErrorKind::Invalid && refused.to_string().contains("\"size\""), "{refused}");
    cluster.file("large.csv", "size,lon,lat\n9007199254740993,0,0\n");
    cluster.fails(&["load", "c", "large.csv"], "without loss");
    put(9, 3.0, Value::Null).unwrap();

    let got = json_lines(&cluster.ok(&["get", "c", "9", "-7"]));
    assert_eq!(
        (&got[0]["id"], &got[1]["properties"]["size"], got[1]["geometry"]["coordinates"][0].as_f64()),
        (&9.into(), &0.5.into(), Some(170.0))
    );
    assert_eq!(cluster.json(&["collections", "c"])["fields"][0]["type"], "float");
    assert_eq!(cluster.json(&["delete", "c", "-7", "8"])["deleted"], 1);
    cluster.fails(&["get", "c", "-7"], "no feature with the id \"-7\"");
    assert_eq!(cluster.json(&["delete", "c", "--bbox", "-5,-5,5,5"])["deleted"], 1);
    assert_eq!(cluster.run(&["delete", "c"]).status.code(), Some(2));
    assert_eq!(cluster.settle()["collections"][0]["bytes"], 0);
}

#[test]
fn a_write_that_arrives_after_its_client_gave_it_up_is_refused() {
    let cluster = Cluster::start(1);
    cluster.ok(&["load", "c", cluster.file("c.csv", scattered(10)).to_str().unwrap(), "--id", "id"]);
    let client = cluster.client();
    let map = client.cluster().map();
    let delete = |id: i64, term: u64| {
        let (attempt, collection) = (FencingToken { client: 7, term }, map.collection_named("c").unwrap().id);
        let (version, deletes, puts) = (map.version, vec![id.into()], Default::default());
        let write =
            internal::WriteRequest { attempt, version, collection, altered: None, request: None, deletes, puts };
        cluster.runtime.block_on(client.cluster().peers.call(cluster.address("n1"), &write))
    };
    assert_eq!(delete(1, 1).unwrap().deleted, 1);
    assert!(delete(2, 0).unwrap_err().message.contains("overtaken"));
    assert_eq!(cluster.count("c"), 9);
}

#[test]
fn a_write_far_outside_every_reach_is_found_by_the_very_next_query() {
    let cluster = Cluster::start(3);
    cluster.file(
        "a.csv",
        "id,x,y\n".to_string() + &(0..3000).map(|id| format!("{id},{},{}\n", id % 55, id / 55)).collect::<String>(),
    );
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--crs", "planar", "--partition-bytes", "4KiB"]);
    let (writer, peers) = (cluster.client(), Peers::new(Access::default()));
    for round in 1..=24 {
        let old: Vec<_> = cluster.names().iter().map(|name| cluster.client_of(name)).collect();
        let (distance, angle) = (100.0 * 4f64.powi(round), f64::from(round));
        let (x, y) = (distance * angle.cos(), distance * angle.sin());
        let mut writes = Writes::default();
        writes.put(i64::from(round), &point(x, y), []).unwrap();
        cluster.runtime.block_on(async {
            writer.write("c", &writes).await.unwrap();
            for node in cluster.nodes() {
                let selection = v1::Selection {
                    spatial: Some(v1::selection::Spatial::Bbox(Rect::point(x, y).into())),
                    ..Default::default()
                };
                let request =
                    v1::CountRequest { collection: "c".into(), selection: Some(selection), ..Default::default() };
                assert_eq!(
                    peers.call(cluster.address(&node), &request).await.unwrap().count,
                    1,
                    "{round} through {node}"
                );
            }
            for client in old {
                let mut features = client.query(&Query::new("c").window(Rect::point(x, y))).await.unwrap();
                assert_eq!(features.next().await.unwrap().map(|batch| batch.len()), Some(1), "{round}");
            }
        });
    }
    cluster.settle();
}

#[test]
fn a_load_is_all_or_nothing_at_first_and_can_be_run_again_later() {
    if !has_failpoints() {
        return;
    }
    let cluster = Cluster::start(2);
    cluster.file("bad.csv", scattered(500) + "500,1,151.2,swapped\n");
    cluster.fails(&["load", "c", "bad.csv", "--crs", "EPSG:4326"], "bad.csv line 502");
    cluster.fails(&["query", "c"], "no collection \"c\"");

    cluster.file("small.csv", scattered(100));
    cluster.file("large.csv", scattered(15_000));
    cluster.ok(&["load", "c", "small.csv"]);
    cluster.hold("update.listed");
    let mut interrupted = cluster.command(&["load", "c", "large.csv"]).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the load is under way", || cluster.is_held("update.listed"));
    interrupted.kill().and_then(|()| interrupted.wait()).unwrap();
    cluster.release("update.listed");
    cluster.ok(&["load", "c", "large.csv"]);
    let whole = cluster.count("c");
    cluster.ok(&["load", "c", "large.csv"]);
    assert!(cluster.count("c") == whole && (15_000..=15_100).contains(&whole));
    cluster.settle();
}

#[test]
fn replacing_a_collection_shows_the_old_or_the_new_and_nothing_between() {
    let cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(3000));
    cluster.file("b.csv", scattered(5000));
    cluster.ok(&["load", "c", "a.csv", "--partition-bytes", "8KiB"]);
    let client = cluster.client();
    for (file, count) in [("b.csv", 5000), ("a.csv", 3000), ("b.csv", 5000)] {
        let mut loader = cluster
            .command(&["load", "c", file, "--replace", "--partition-bytes", "8KiB"])
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let counted = || cluster.runtime.block_on(client.count(&Query::new("c"))).unwrap().features;
        while loader.try_wait().unwrap().is_none() {
            assert!([3000, 5000].contains(&counted()));
        }
        assert!(loader.wait().unwrap().success() && counted() == count);
    }
    cluster.settle();
}

#[test]
fn streaming_countries_in_and_deleting_europe_each_end_balanced() {
    let Some(file) = data("real/geonames_cities500.csv.gz") else { return };
    let cluster = Cluster::start(3);
    cluster.ok(&["load", "source", file.to_str().unwrap(), "--id", "geonameid"]);
    let client = cluster.client();
    let mut countries: BTreeMap<String, Writes> = BTreeMap::new();
    cluster.runtime.block_on(async {
        let mut features = client.query(&Query::new("source")).await.unwrap();
        while let Some(batch) = features.next().await.unwrap() {
            for feature in batch.iter().map(Result::unwrap) {
                let properties = || feature.properties().map(Result::unwrap);
                let country = format!("{:?}", properties().find(|(name, _)| *name == "countrycode"));
                countries.entry(country).or_default().put(feature.id(), feature.geometry(), properties()).unwrap();
            }
        }
    });
    cluster.ok(&["drop", "source"]);
    cluster.ok(&["create", "c"]);
    assert!(countries.len() > 200);
    for writes in countries.values() {
        cluster.runtime.block_on(client.write("c", writes)).unwrap();
    }
    let full = cluster.settle();
    assert!(full["skew"].as_f64().unwrap() < 0.1 && cluster.count("c") == 234_908, "{full}");

    let deleted = cluster.json(&["delete", "c", "--bbox", "-25,34,45,72"])["deleted"].as_u64().unwrap();
    let rest = cluster.settle();
    eprintln!("skew {} when full, and {} after {deleted} deletes", full["skew"], rest["skew"]);
    assert!(
        rest["skew"].as_f64().unwrap() < 0.1 && deleted > 50_000 && cluster.count("c") == 234_908 - deleted,
        "{rest}"
    );
}

#[test]
fn points_on_one_spot_are_split_balanced_and_merged_again() {
    let count: i64 = 40_000;
    let cluster = Cluster::start(3);
    cluster.ok(&["create", "c"]);
    let client = cluster.client();
    let mut writes = Writes::default();
    (0..count).for_each(|id| writes.put(id, &point(13.4, 52.5), []).unwrap());
    cluster.runtime.block_on(client.write("c", &writes)).unwrap();
    let grown = cluster.settle();
    eprintln!("{count} points: skew {}", grown["skew"]);
    assert!(grown["skew"].as_f64().unwrap() < 0.1 && cluster.count("c") == count as u64, "{grown}");

    cluster.ok(&["delete", "c", "--bbox", "13.4,52.5,13.4,52.5"]);
    let shrunk = cluster.settle();
    assert!(
        grown["collections"][0]["partitions"].as_u64() > Some(20)
            && shrunk["collections"][0]["partitions"].as_u64() <= Some(3),
        "{shrunk}"
    );
}
