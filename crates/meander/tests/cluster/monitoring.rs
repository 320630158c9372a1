//! What an operator's tools see of a daemon: metrics, readiness, logs and its protocol.

use crate::support::{Cluster, Receiver, has_program, json_lines, repository, scattered, text, wait_until};

#[test]
fn metrics_and_readiness_follow_the_cluster_and_have_what_the_alerts_use() {
    if !has_program("curl") {
        return;
    }
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(2000));
    cluster.ok(&["load", "a\"b", "a.csv", "--replicas", "2"]);
    let get = |cluster: &Cluster, name: &str, path: &str| cluster.fetch(&format!("{}{path}", cluster.url(name)), &[]);
    cluster.set("hooks.allow", "127.0.0.1");
    cluster.ok(&["create", "fleet", "--keep-changes", "1h"]);
    let receiver = Receiver::start(|_| 200);
    cluster.ok(&["hook", "add", "moves", "fleet", &receiver.url]);
    let mut metrics = String::new();
    wait_until("the hook is in the metrics", || {
        metrics = text(&get(&cluster, "n1", "/metrics").1);
        metrics.contains(r#"hook="moves""#)
    });
    let counted = r#"meander_call_seconds_count{route="/meander.routing.v1.Routing/Upload"} 2"#;
    for line in [r#"meander_collection_features{collection="a\"b"} 2000"#, r#"meander_node_up{node="n2"} 1"#, counted] {
        assert!(metrics.contains(line), "{line}\n{metrics}");
    }
    let alerts = std::fs::read_to_string(repository().join("deploy/prometheus/alerts.yml")).unwrap();
    let names = alerts
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| word.starts_with("meander_"));
    assert!(names.inspect(|name| assert!(metrics.contains(&format!("\n{name}")), "{name}")).count() > 8);

    assert!(cluster.end("n2", "TERM").success());
    wait_until("copies are short", || {
        let metrics = text(&get(&cluster, "c1", "/metrics").1);
        metrics.contains(r#"up{node="n2"} 0"#) && !metrics.contains(r#"short_partitions{collection="a\"b"} 0"#)
    });
    assert_eq!([get(&cluster, "n1", "/readyz").0, get(&cluster, "c1", "/readyz").0], [200; 2]);
    assert!(cluster.end("c1", "TERM").success());
    wait_until("the node has lost its lease", || get(&cluster, "n1", "/readyz").0 == 503);
    assert_eq!(get(&cluster, "n1", "/healthz").0, 200);
    assert!(text(&get(&cluster, "n1", "/metrics").1).contains("meander_leader_reachable 0"));
}

#[test]
fn one_request_id_follows_a_query_across_nodes() {
    if !has_program("curl") {
        return;
    }
    let cluster = Cluster::secured(2);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "c", "a.csv"]);
    let ids = |node: &str, route: &str| -> Vec<_> {
        let log = cluster.log(node);
        let lines = json_lines(&log[..log.rfind('\n').unwrap()]).into_iter();
        let served =
            lines.filter(|line| line["message"] == "served" && line["route"].as_str().unwrap().ends_with(route));
        served.map(|line| line["request"].clone()).collect()
    };
    cluster.ok(&["query", "c", "--format", "ids"]);
    wait_until("both have logged the scan", || ids("n1", "Scan").len() + ids("n2", "Scan").len() == 2);
    assert_eq!(ids("n1", "Scan"), ids("n2", "Scan"));
    let items = format!("{}/collections/c/items", cluster.url("n1"));
    cluster.fetch(&items, &["-u", ":read-secret", "-H", "x-request-id: mine-1"]);
    wait_until("the other node has logged it", || !ids("n2", "Tally").is_empty());
    assert!(ids("n2", "Tally").iter().all(|id| id == "mine-1"));
}

#[test]
fn a_foreign_protocol_is_refused_by_name() {
    if !has_program("curl") {
        return;
    }
    let cluster = Cluster::secured(0);
    let stating = |protocols: &str| {
        let (url, stated) = (
            format!("https://{}/meander.internal.v1.Membership/Join", cluster.address("c1")),
            format!("meander-protocol: {protocols}"),
        );
        let [certificate, key] = ["MEANDER_TLS_CERT", "MEANDER_TLS_KEY"].map(|name| cluster.variable(name).unwrap());
        text(
            &cluster
                .fetch(
                    &url,
                    &["-i", "-d", "", "-u", ":admin-secret", "--cert", certificate, "--key", key, "-H", &stated],
                )
                .1,
        )
    };
    let refusal = stating("3 4 9.9.9");
    assert!(refusal.contains("9.9.9") && refusal.contains(env!("CARGO_PKG_VERSION")), "{refusal}");
    assert!(!stating("1 2 9.9.9").contains("9.9.9"));
}
