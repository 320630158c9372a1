//! Too many connections, readers that have stopped and requests that are too large, all at once.

use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use meander_catalog::ClusterErrorKind;
use meander_rpc::{Access, Peers};
use meander_wire::{Method, Packet, v1};

use crate::support::{Cluster, has_program, scattered_with_noise, succeeded, wait_until};

/// What each daemon may take beyond the address space that it has when it is idle.
const HEADROOM: u64 = 1 << 30;

fn cap_memory(process: u32) {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmData")).unwrap();
    let limit = line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024 + HEADROOM;
    succeeded(Command::new("prlimit").args([format!("--pid={process}"), format!("--data={limit}")]).output().unwrap());
}

#[test]
fn a_thousand_stalled_readers_and_oversized_requests_stop_neither_queries_nor_moves() {
    if !has_program("prlimit") {
        return;
    }
    succeeded(
        Command::new("prlimit").args([&format!("--pid={}", std::process::id()), "--nofile=4096:"]).output().unwrap(),
    );
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered_with_noise(20_000, 1000));
    cluster.ok(&["load", "c", "a.csv", "--id", "id"]);
    cluster.names().iter().for_each(|name| cap_memory(cluster.process(name)));
    let (address, peers) = (cluster.address("n1").to_string(), || Peers::new(Access::default()));

    let everything = v1::QueryRequest { collection: "c".into(), ..Default::default() };
    let stall = async |peers: Peers| (peers.open(&address, &everything).await, peers);
    let stalled = cluster.runtime.block_on(join_all((0..1000).map(|_| stall(peers()))));
    let refusals: Vec<_> = stalled.iter().filter_map(|(opened, _)| opened.as_ref().err()).collect();
    assert!(refusals.iter().all(|error| error.kind == ClusterErrorKind::Unavailable), "{refusals:?}");
    assert!(refusals.len() <= 1000 - 128 && refusals.iter().any(|error| error.message.contains("try again")));
    let silent: Vec<_> = (0..500).map(|_| TcpStream::connect(&address).unwrap()).collect();

    let send = |path: &'static str, bytes: bytes::Bytes| {
        let (peers, address) = (peers(), &address);
        async move { peers.relay(address, path, Packet { head: Vec::new(), tail: bytes }).await.unwrap_err() }
    };
    let large = bytes::Bytes::from(vec![0; 21 << 20]);
    let faults = stream::iter(0..8).then(|_| send(v1::CountRequest::PATH, large.clone())).collect::<Vec<_>>();
    assert!(cluster.runtime.block_on(faults).iter().any(|error| error.message.contains("over the limit")));
    // Ten million features of no bytes each would take gigabytes once decoded.
    let hollow = bytes::Bytes::from([0x1a, 0].repeat(10_000_000));
    wait_until("it is refused for what it is", || {
        cluster.runtime.block_on(send(v1::WriteRequest::PATH, hollow.clone())).message.contains("send smaller")
    });

    let count = v1::CountRequest { collection: "c".into(), ..Default::default() };
    for _ in 0..10 {
        let answer = cluster.runtime.block_on(peers().call_within(Duration::from_secs(30), &address, &count));
        assert_eq!(answer.unwrap().count, 20_000);
    }
    cluster.add_nodes(1);
    assert!(cluster.settle()["moves"]["done"] != 0);
    assert_eq!(cluster.ok(&["query", "c", "--format", "ids"]).lines().count(), 20_000);
    drop((stalled, silent));
}

#[test]
fn idle_connections_make_way_for_new_ones() {
    let mut cluster = Cluster::start(0);
    let node = cluster.add_node(&["--max-connections", "16"]);
    cluster.ok(&["create", "c"]);
    let idle: Vec<_> = (0..64).map(|_| TcpStream::connect(cluster.address(&node)).unwrap()).collect();
    assert_eq!(cluster.count("c"), 0);
    idle[0].set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    assert!(std::io::copy(&mut &idle[0], &mut std::io::sink()).is_ok());
}
