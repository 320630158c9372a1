//! What the nodes measure of queries, and the partition size that follows from it.

use meander_client::{Client, Query, Rect};

use crate::support::{Cluster, scattered};

/// The bytes that each node which was asked sent for each window.
fn answers(cluster: &Cluster, client: &Client, windows: impl Iterator<Item = Rect>) -> Vec<Vec<(String, f64)>> {
    let ask = async |window: Rect| {
        let mut features = client.query(&Query::new("c").window(window)).await.unwrap();
        while features.next().await.unwrap().is_some() {}
        features.contributions().into_iter().map(|given| (given.node, given.bytes as f64)).collect()
    };
    windows.map(|window| cluster.runtime.block_on(ask(window))).collect()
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
