//! Against the answers that others have published or worked out.

use std::collections::BTreeSet;

use meander_client::{Client, Join, JoinCondition, Predicate, Query, wkt};
use serde_json::Value;

use super::{count_pairs, find};
use crate::support::{Cluster, amid_moves, data, json_lines, strings};

fn rows(path: &str) -> Option<Vec<Value>> {
    Some(json_lines(&std::fs::read_to_string(data(path)?).unwrap()))
}

#[test]
fn every_valid_jts_pair_agrees_on_all_ten_predicates() {
    let Some(rows) = rows("predicates/relate_jts.jsonl") else { return };
    let cluster = Cluster::start(2);
    let lines = rows.iter().enumerate().map(|(id, row)| format!("{id},{}\n", row["a"]));
    cluster.file("a.csv", "id,wkt\n".to_owned() + &lines.collect::<String>());
    cluster.ok(&["load", "a", "a.csv", "--id", "id", "--crs", "planar", "--partition-bytes", "8KiB"]);
    let (client, mut differing) = (cluster.client(), Vec::new());
    for (id, row) in rows.iter().enumerate() {
        let b = wkt::parse(row["b"].as_str().unwrap()).unwrap().bytes;
        for predicate in Predicate::ALL {
            let query = Query::new("a").geometry(predicate, &b[..]).filter(format!("id = {id}"));
            if row["expected"][predicate.name()] == find(&cluster, &client, &query).ids.is_empty() {
                differing.push(format!("{} {predicate} {}", row["a"], row["b"]));
            }
        }
    }
    // The one invalid row. A line with no length is read as a point, and so equals it.
    assert_eq!(differing, [r#""POINT(110 200)" equals "LINESTRING(110 200, 110 200)""#]);
}

fn check_nearest(cluster: &Cluster, client: &Client, row: &Value) {
    let query = Query::new(row["file"].as_str().unwrap());
    let found = find(cluster, client, &query.nearest(serde_json::from_value(row["near"].clone()).unwrap(), 10));
    assert_eq!(found.ids, strings(&row["ids"]), "{row}");
    assert_eq!(found.distances.len(), found.ids.len());
    for (distance, expected) in found.distances.iter().zip(row["metres"].as_array().unwrap()) {
        assert!((distance - expected.as_f64().unwrap()).abs() < 0.01, "{distance} {row}");
    }
}

fn check_join(cluster: &Cluster, client: &Client, row: &Value) {
    let [left, right, predicate] = ["left", "right", "predicate"].map(|key| row[key].as_str().unwrap());
    let join = Join::new(left, right).on(JoinCondition::Predicate(predicate.parse().unwrap()));
    assert_eq!(row["pairs"], count_pairs(cluster, client, &join), "{row}");
}

#[test]
fn nearest_and_joins_match_before_and_during_a_rebalance() {
    let Some((nearest, joins)) = rows("answers/nearest.jsonl").zip(rows("answers/joins.jsonl")) else { return };
    let mut cluster = Cluster::start(2);
    let files: BTreeSet<&str> =
        joins.iter().flat_map(|row| ["left", "right"].map(|side| row[side].as_str().unwrap())).collect();
    for file in files {
        let flags: &[&str] = match file.split('_').next() {
            Some("geonames") => &["--id", "geonameid"],
            Some("pathology") => &["--crs", "planar"],
            _ => &[],
        };
        // With a size of their own, partitions are moved at once when nodes join, and not split first.
        let path = data(&format!("real/{file}")).unwrap();
        cluster.ok(&[&["load", file, path.to_str().unwrap(), "--partition-bytes", "1MiB"], flags].concat());
    }
    let client = cluster.client();
    let check = |cluster: &Cluster| {
        for join in &joins {
            nearest.iter().for_each(|row| check_nearest(cluster, &client, row));
            check_join(cluster, &client, join);
        }
    };
    check(&cluster);

    cluster.set("balance.rate", "1MiB");
    cluster.add_nodes(2);
    amid_moves(&cluster, || check(&cluster));
}

#[test]
fn ties_on_one_spot_go_to_the_lowest_ids_that_are_left() {
    let cluster = Cluster::start(2);
    let row = |id: u32| format!("{id},{},51.7654321,{}\n", if id == 4000 { 0.1234568 } else { 0.1234567 }, id % 700);
    cluster.file("a.csv", "id,lon,lat,n\n".to_owned() + &(0..5000).map(row).collect::<String>());
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "32KiB"]);
    cluster.ok(&["delete", "c", "--where", "id < 300 AND id <> 2"]);
    let nearest = |point: &str, flags: &[&str]| {
        let ids = cluster.ok(&[&["query", "c", "--near", point, "--k", "3", "--format", "ids"], flags].concat());
        ids.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(nearest("0,51", &[]), "2 300 301");
    assert_eq!(nearest("1,51", &[]), "4000 2 300");
    assert_eq!(nearest("0.1234567,51.7654321", &["--where", "n = 5"]), "705 1405 2105");
    let explained = cluster.json(&["query", "c", "--near", "0,51", "--k", "3", "--explain"]);
    let examined: u64 =
        explained["nodes"].as_array().unwrap().iter().map(|own| own["examined"].as_u64().unwrap()).sum();
    assert!(examined < 600, "{examined}");
}

#[test]
fn a_join_with_a_huge_right_feature_keeps_its_sides_and_filters() {
    let cluster = Cluster::start(2);
    let ring = (0..=10_000).map(|at| f64::from(at % 10_000) * std::f64::consts::TAU / 1e4);
    let ring = Vec::from_iter(ring.map(|angle| format!("{} {}", angle.cos(), angle.sin()))).join(",");
    cluster.file("disc.csv", format!("id,wkt\n100,\"POLYGON (({ring}))\"\n"));
    cluster.file("points.csv", "id,lon,lat\n1,0,0\n2,0.5,0\n3,0.9,0.9\n");
    ["disc", "points"].iter().for_each(|name| drop(cluster.ok(&["load", name, &format!("{name}.csv"), "--id", "id"])));
    let pairs = |predicate| {
        let join =
            Join::new("points", "disc").on(JoinCondition::Predicate(predicate)).filters(Some("id > 1".into()), None);
        let client = cluster.client();
        cluster.runtime.block_on(async { client.join(&join).await?.next().await }).unwrap()
    };
    assert_eq!(pairs(Predicate::Within), Some(vec![(2.into(), 100.into())]));
    assert_eq!(pairs(Predicate::Contains), None);
}
