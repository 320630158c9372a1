//! Replicas, and the group of coordinators.

use std::collections::BTreeSet;

use meander_client::Query;

use crate::support::{Cluster, Workload, scattered, text, wait_until};

fn replicated(coordinators: usize) -> (Cluster, Workload) {
    let cluster = Cluster::with_coordinators(coordinators, 3);
    cluster.ok(&["create", "c", "--replicas", "2", "--partition-bytes", "4KiB"]);
    let workload = Workload::spread(&cluster, "c");
    (cluster, workload)
}

#[test]
fn losing_a_node_and_the_leader_for_good_loses_no_write() {
    let (mut cluster, workload) = replicated(3);
    let (leader, node) = (cluster.leader(), cluster.partitions("c")[0]["nodes"][0].as_str().unwrap().to_string());
    cluster.kill(&leader);
    cluster.kill(&node);
    workload.progress();
    assert!(cluster.ok(&["status"]).contains("only one copy"));

    cluster.set("replicas.grace", "1s");
    workload.finish(&cluster);
    assert!(
        cluster.partitions("c").iter().all(|own| own["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|name| **name != node)
            .count()
            == 2)
    );
}

#[test]
fn a_returning_node_catches_up_deletions_included() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(3000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--replicas", "2"]);
    cluster.end("n1", "TERM");
    cluster.ok(&["delete", "c", "--bbox", "-180,-90,0,90"]);
    let left = cluster.count("c");
    assert!(left < 2000);
    cluster.restart("n1");
    cluster.await_state("n1", "up");
    cluster.settle();
    cluster.end("n2", "TERM");
    assert_eq!(cluster.count("c"), left);
}

#[test]
fn restarting_every_daemon_in_turn_fails_no_call() {
    let (mut cluster, workload) = replicated(3);
    for name in cluster.names() {
        assert!(cluster.end(&name, "TERM").success());
        workload.progress();
        cluster.restart(&name);
        wait_until("every copy is in sync", || cluster.run(&["verify"]).status.success());
    }
    for _ in 0..2 {
        let leader = cluster.leader();
        cluster.kill(&leader);
        wait_until("another coordinator leads", || cluster.leader() != leader);
        cluster.restart(&leader);
        workload.progress();
    }
    assert_eq!(workload.finish(&cluster), [""; 0]);
}

#[test]
fn copies_sit_in_different_zones_and_their_number_can_change() {
    let mut cluster = Cluster::start(0);
    for zone in ["a", "a", "b", "b"] {
        cluster.add_node(&["--zone", zone]);
    }
    cluster.file("a.csv", scattered(6000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--partition-bytes", "8KiB"]);
    assert!(cluster.ok(&["status"]).contains("only one copy"));
    cluster.fails(&["replicas", "c", "5"], "5 replicas need 5 nodes");

    cluster.ok(&["replicas", "c", "2"]);
    let status = cluster.settle();
    for partition in cluster.partitions("c") {
        let zones: BTreeSet<bool> =
            partition["nodes"].as_array().unwrap().iter().map(|node| node.as_str().unwrap() < "n3").collect();
        assert_eq!(zones.len(), 2, "{partition}");
    }
    let primaries: Vec<u64> =
        status["nodes"].as_array().unwrap().iter().map(|node| node["primaries"].as_u64().unwrap()).collect();
    assert!(primaries.iter().max().unwrap() - primaries.iter().min().unwrap() <= 2, "{primaries:?}");

    cluster.ok(&["replicas", "c", "1"]);
    cluster.settle();
    assert!(cluster.partitions("c").iter().all(|partition| partition["nodes"][1].is_null()));
    assert_eq!(cluster.count("c"), 6000);
}

#[test]
fn a_group_of_one_grows_to_three_and_a_coordinator_is_replaced() {
    let mut cluster = Cluster::start(1);
    cluster.ok(&["create", "c"]);
    let followers = |cluster: &Cluster| cluster.ok(&["status"]).matches("(follower)").count();
    let added = ["c2", "c3"].map(|name| (name, cluster.free_address(name)));
    cluster.coordinators.extend(added.iter().map(|(_, address)| address.clone()));
    added.into_iter().for_each(|(name, address)| cluster.add_coordinator(name, address));
    wait_until("there are three", || followers(&cluster) == 2);

    cluster.kill("c2");
    cluster.wipe("c2");
    cluster.restart("c2");
    wait_until("the empty one has been let in", || followers(&cluster) == 2);

    cluster.kill("c1");
    cluster.ok(&["coordinators", "remove", cluster.address("c1")]);
    cluster.ok(&["create", "d"]);
    assert_eq!((followers(&cluster), cluster.count("c")), (1, 0));
}

#[test]
fn with_no_coordinator_only_stale_reads_go_on() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(3000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    cluster.kill("c1");
    cluster.kill("n2");
    cluster.restart("n2");
    let stale = cluster.run(&["query", "c", "--count", "--allow-stale"]);
    assert_eq!((text(&stale.stdout).trim(), text(&stale.stderr).contains("may be stale")), ("3000", true));
    cluster.fails(&["query", "c", "--count"], "cannot reach a coordinator");
    cluster.restart("c1");
    assert_eq!(cluster.count("c"), 3000);
}

#[test]
fn followers_answer_at_once_for_a_dead_primary_and_a_paused_one_never_answers_from_before_a_write() {
    let mut cluster = Cluster::start(2);
    cluster.ok(&["balance", "off"]);
    cluster.file("a.csv", scattered(6000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id", "--replicas", "2", "--partition-bytes", "1GiB"]);
    let asked = |cluster: &Cluster| cluster.json(&["query", "c", "--explain"])["nodes"].as_array().unwrap().len();
    assert_eq!(asked(&cluster), 2);

    let (client, query) = (cluster.client_of("n2"), Query::new("c"));
    cluster.signal("n2", "STOP");
    cluster.ok(&["delete", "c", "--bbox", "-180,-90,0,90"]);
    cluster.signal("n2", "CONT");
    let seen = cluster.runtime.block_on(client.count(&query)).unwrap().features;
    assert!(seen < 4000 && seen == cluster.count("c"));

    cluster.settle();
    let client = cluster.client();
    cluster.kill("n1");
    assert_eq!(cluster.runtime.block_on(client.count(&query)).unwrap().features, seen);
    assert_eq!(cluster.node_status("n1")["state"], "up", "the answer waited for the failover");
}
