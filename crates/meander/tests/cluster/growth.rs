//! Real data on a cluster that grows, shrinks and is restarted.

use serde_json::Value;

use crate::support::{Cluster, amid_moves, check_windows, data, scattered, wait_until, with_known_windows};

fn volumes(status: &Value) -> Vec<f64> {
    status["nodes"].as_array().unwrap().iter().map(|node| node["bytes"].as_f64().unwrap()).collect()
}

#[test]
fn every_window_matches_before_during_and_after_growth_and_after_every_daemon_is_killed() {
    let Some((mut cluster, windows)) = with_known_windows() else { return };
    let client = cluster.client();
    assert_eq!(check_windows(&cluster, &client, &windows), 240);

    cluster.set("balance.rate", "2MiB");
    cluster.add_nodes(3);
    amid_moves(&cluster, || check_windows(&cluster, &client, &windows));
    cluster.set("balance.rate", "unlimited");
    wait_until("the cluster has settled", || {
        check_windows(&cluster, &client, &windows);
        cluster.status()["balancer"]["settled"] == true
    });
    assert!(cluster.settle()["collections"].as_array().unwrap().iter().all(|own| own["skew"].as_f64().unwrap() < 0.1));
    check_windows(&cluster, &client, &windows);

    cluster.names().iter().for_each(|name| cluster.kill(name));
    cluster.names().iter().for_each(|name| cluster.restart(name));
    check_windows(&cluster, &client, &windows);
}

#[test]
fn a_fresh_load_is_even_and_growth_moves_little_more_than_it_must() {
    let Some(areas) = data("real/uk_output_areas_2011.parquet") else { return };
    let mut cluster = Cluster::start(2);
    cluster.set("balance.target", "0.1");
    cluster.ok(&["load", "areas", areas.to_str().unwrap(), "--id", "OA11CD"]);
    let fresh = cluster.status();
    assert!(
        fresh["skew"].as_f64().unwrap() <= 0.01 && fresh["collections"][0]["partitions"].as_u64().unwrap() >= 128,
        "{fresh}"
    );

    cluster.add_nodes(3);
    let grown = cluster.settle();
    let mean = volumes(&fresh).iter().sum::<f64>() / 5.0;
    let bound = volumes(&fresh).iter().map(|volume| volume - 1.1 * mean).sum::<f64>().max(3.0 * 0.9 * mean);
    let ratio = grown["moves"]["bytes"].as_f64().unwrap() / bound;
    eprintln!("fresh skew {}, grown skew {}, {ratio:.4} times the bound", fresh["skew"], grown["skew"]);
    assert!(grown["skew"].as_f64().unwrap() < 0.1 && ratio <= 1.10, "{ratio} {grown}");
}

#[test]
fn weights_drains_and_moves_by_hand() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "16KiB"]);
    cluster.ok(&["balance", "off"]);
    cluster.add_node(&["--weight", "2"]);
    assert_eq!(cluster.settle()["moves"]["done"], 0);

    let planned = cluster.json(&["balance", "plan"]);
    assert!(
        planned.as_array().unwrap().iter().all(|step| step["to"] == "n3") && planned[0]["reason"] == "skew",
        "{planned}"
    );
    cluster.ok(&["balance", "run"]);
    let (status, history) = (cluster.settle(), cluster.json(&["balance", "history"]));
    assert!((volumes(&status)[2] / volumes(&status)[0] - 2.0).abs() < 0.25, "{status}");
    assert_eq!(status["moves"]["done"], history.as_array().unwrap().len());
    assert_eq!(history.as_array().unwrap().last().unwrap()["skew"], status["skew"]);

    cluster.ok(&["drain", "n1"]);
    assert_eq!(
        (&cluster.node_status("n1")["state"], &cluster.node_status("n1")["bytes"]),
        (&"drained".into(), &0.into())
    );
    let first = cluster.partitions("c")[0].clone();
    let other = if first["nodes"][0] == "n2" { "n3" } else { "n2" };
    cluster.fails(&["balance", "move", &first["id"].to_string(), "n1"], "drained");
    cluster.ok(&["balance", "move", &first["id"].to_string(), other]);
    assert_eq!(cluster.partitions("c")[0]["nodes"][0], other);

    cluster.fails(&["nodes", "remove", "n2"], "drain");
    cluster.ok(&["nodes", "remove", "n1"]);
    assert_eq!((cluster.settle()["nodes"].as_array().unwrap().len(), cluster.count("c")), (2, 20_000));
}

#[test]
fn moves_run_side_by_side_until_the_balancer_is_turned_off() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    cluster.set("balance.rate", "1KiB");
    cluster.add_nodes(2);
    wait_until("several moves run", || cluster.status()["moves"]["active"].as_u64().unwrap() >= 2);
    cluster.fails(&["balance", "wait", "--timeout", "1s"], "timed out");
    cluster.ok(&["verify"]);
    cluster.ok(&["balance", "off"]);
    assert_eq!(cluster.status()["moves"]["active"], 0);
    assert!(cluster.settle()["skew"].as_f64().unwrap() > 0.5);
}
