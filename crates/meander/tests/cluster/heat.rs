//! Placement that follows the queries: how evenly they are answered, hot spots, and the size of partitions.

use meander_client::{Client, Query, Rect};
use rand::prelude::*;

use crate::support::{Cluster, data, scattered, wait_until};

const NODES: usize = 5;

/// The bytes that each node which was asked sent for each window.
fn answers(cluster: &Cluster, client: &Client, windows: impl Iterator<Item = Rect>) -> Vec<Vec<(String, f64)>> {
    let ask = async |window: Rect| {
        let mut features = client.query(&Query::new("c").window(window)).await.unwrap();
        while features.next().await.unwrap().is_some() {}
        features.contributions().into_iter().map(|given| (given.node, given.bytes as f64)).collect()
    };
    windows.map(|window| cluster.runtime.block_on(ask(window))).collect()
}

/// The busiest node's bytes, summed over the answers, against an even share of them.
fn busiest_share(answers: &[Vec<(String, f64)>]) -> f64 {
    let busiest: f64 = answers.iter().map(|answer| answer.iter().map(|(_, bytes)| *bytes).fold(0.0, f64::max)).sum();
    busiest * NODES as f64 / answers.iter().flatten().map(|(_, bytes)| bytes).sum::<f64>()
}

fn points(cluster: &Cluster, client: &Client) -> Vec<(f64, f64)> {
    let (mut features, mut points) = (cluster.runtime.block_on(client.query(&Query::new("c"))).unwrap(), Vec::new());
    while let Some(batch) = cluster.runtime.block_on(features.next()).unwrap() {
        for feature in batch.iter().map(Result::unwrap) {
            let number = |at: usize| f64::from_le_bytes(feature.geometry()[at..at + 8].try_into().unwrap());
            points.push((number(5), number(13)));
        }
    }
    points.sort_by(|a, b| a.partial_cmp(b).unwrap());
    points
}

/// The smallest square around a place that holds ten points.
fn ten_around(points: &[(f64, f64)], (x, y): (f64, f64)) -> Rect {
    let mut distances: Vec<f64> = points.iter().map(|point| (point.0 - x).abs().max((point.1 - y).abs())).collect();
    let half = *distances.select_nth_unstable_by(9, f64::total_cmp).1;
    Rect::point(x, y).grown(half, half).intersection(&Rect::WORLD)
}

#[test]
fn a_grown_cluster_answers_large_windows_evenly_and_small_ones_from_few_nodes_and_spreads_a_hot_city() {
    let Some(file) = data("real/geonames_cities500.csv.gz") else { return };
    let (mut cluster, mut rng) = (Cluster::start(2), StdRng::seed_from_u64(1));
    cluster.ok(&["load", "c", file.to_str().unwrap(), "--id", "geonameid"]);
    cluster.ok(&["balance", "off"]);
    cluster.add_nodes(NODES - 2);
    cluster.ok(&["balance", "on"]);
    let status = cluster.settle();
    let share = status["collections"][0]["bytes"].as_f64().unwrap() / NODES as f64;
    let moved = status["moves"]["bytes"].as_f64().unwrap() / (2.0 * (2.5 - 1.05) * share);

    let client = cluster.client();
    let points = points(&cluster, &client);
    let extent = Rect::around(points.iter().map(|(x, y)| Rect::point(*x, *y)));
    let square = |_| {
        let corner = (
            extent.west + rng.random_range(0.0..0.8) * extent.width(),
            extent.south + rng.random_range(0.0..0.8) * extent.height(),
        );
        Rect::new(corner.0, corner.1, corner.0 + 0.2 * extent.width(), corner.1 + 0.2 * extent.height())
    };
    let busiest = busiest_share(&answers(&cluster, &client, (0..200).map(square)));
    let small: Vec<Rect> = (0..100).map(|_| ten_around(&points, *points.choose(&mut rng).unwrap())).collect();
    let asked = answers(&cluster, &client, small.iter().copied()).iter().map(Vec::len).sum::<usize>() as f64 / 100.0;
    println!("moved {moved:.4} times the bound; busiest share {busiest:.3}; a window of ten asks {asked:.2} nodes");
    assert!(moved <= 1.02 && busiest <= 1.25 && asked <= 1.6);

    let mut crowd = || {
        let window = |at: usize| match at % 10 {
            0 => *small.choose(&mut rng).unwrap(),
            _ => Rect::point(rng.random_range(2.2..2.5), rng.random_range(48.75..48.95)).grown(0.07, 0.05),
        };
        let sent: Vec<_> = answers(&cluster, &client, (0..500).map(window)).into_iter().flatten().collect();
        let work =
            |name: String| (name.clone(), sent.iter().filter(|(node, _)| *node == name).map(|(_, bytes)| bytes).sum());
        busiest_share(&[cluster.nodes().into_iter().map(work).collect()])
    };
    let (before, mut after) = (crowd(), f64::NAN);
    wait_until("the queries in Paris are spread", || {
        after = crowd();
        after <= 1.5
    });
    let skew = cluster.settle()["skew"].as_f64().unwrap();
    println!("the busiest node's work falls from {before:.2} to {after:.2} times the mean, at a skew of {skew:.3}");
    assert!(before > 2.0 && skew < 0.1);
}

#[test]
fn the_advised_partition_size_follows_from_the_queries_and_is_applied_online() {
    let cluster = Cluster::start(2);
    cluster.ok(&["load", "c", cluster.file("c.csv", scattered(5000)).to_str().unwrap(), "--id", "id"]);
    cluster.fails(&["balance", "advise", "c"], "too few queries");
    let windows = (0..50).map(|at| Rect::point(f64::from(at) * 6.0 - 150.0, 0.0).grown(30.0, 20.0));
    let sent: f64 = answers(&cluster, &cluster.client(), windows).iter().flatten().map(|(_, bytes)| bytes).sum();
    let before = cluster.partitions("c").len();

    let advice = cluster.json(&["balance", "advise", "c", "--apply"]);
    let figure = |name: &str| advice[name].as_f64().unwrap();
    assert!(
        (figure("queries") - 50.0).abs() <= 2.0 && (figure("query_bytes") * 50.0 / sent - 1.0).abs() < 0.05,
        "{advice}"
    );
    assert!(figure("partition_bytes") <= figure("query_bytes") && figure("work_ms") > 0.0, "{advice}");
    cluster.settle();
    let partitions = cluster.partitions("c");
    assert!(partitions.len() > before);
    assert!(partitions.iter().all(|partition| partition["bytes"].as_f64().unwrap() <= 1.5 * figure("partition_bytes")));

    cluster.fails(&["balance", "resize", "c", "0"], "at least 4KiB");
    cluster.ok(&["balance", "resize", "c"]);
    assert_eq!(cluster.json(&["balance", "advise", "c"])["present_bytes"], 32 << 10);
    assert_eq!(cluster.count("c"), 5000);
}
