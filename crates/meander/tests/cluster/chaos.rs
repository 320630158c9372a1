//! Kills, restarts, joins and drains at random, under a checked workload. `scripts/chaos` runs it for longer.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::support::{Cluster, Workload};

#[derive(Debug, PartialEq)]
enum Event {
    Joined,
    Drained,
    Killed,
    KilledUntilNoticed,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn nothing_is_lost_doubled_or_stale() {
    let (seed, length) = (setting("MEANDER_SEED", 1), Duration::from_secs(setting("MEANDER_CHAOS_SECONDS", 15)));
    let mut rng = StdRng::seed_from_u64(seed);
    let mut cluster = Cluster::with_coordinators(3, 3);
    cluster.set("replicas.grace", "2s");
    let workloads = [("single", "1"), ("double", "2")].map(|(name, replicas)| {
        cluster.ok(&["create", name, "--replicas", replicas, "--partition-bytes", "4KiB"]);
        Workload::start(&cluster, name, 900)
    });

    let (started, mut events, mut drained) = (Instant::now(), 0, None::<String>);
    while started.elapsed() < length {
        let node = cluster.nodes().choose(&mut rng).unwrap().clone();
        let (event, victims) = match rng.random_range(0..8) {
            0 if cluster.nodes().len() < 6 => (Event::Joined, vec![cluster.add_node(&[])]),
            1 => (Event::Drained, vec![node]),
            2 => (Event::Killed, vec![cluster.leader()]),
            3 => (Event::Killed, vec![cluster.leader(), node]),
            4 => (Event::KilledUntilNoticed, vec![node]),
            5 if events % 3 == 0 => (Event::Killed, cluster.names()),
            _ => (Event::Killed, vec![node]),
        };
        eprintln!("seed {seed}, {:.0?}: {event:?} {victims:?}", started.elapsed());
        if event == Event::Drained {
            drained.iter().for_each(|node| drop(cluster.ok(&["drain", node, "--undo"])));
            // The drain goes on after the command has stopped waiting for it.
            cluster.run(&["drain", &victims[0], "--timeout", "1s"]);
            drained = victims.first().cloned();
        } else if event != Event::Joined {
            victims.iter().for_each(|victim| cluster.kill(victim));
            if event == Event::KilledUntilNoticed {
                cluster.await_state(&victims[0], "down");
                workloads[1].progress();
            }
            victims.iter().for_each(|victim| cluster.restart(victim));
        }
        for _ in 0..rng.random_range(1..8) {
            workloads.iter().for_each(Workload::progress);
        }
        events += 1;
    }
    eprintln!("{events} events, {} moves", cluster.status()["moves"]["done"]);
    workloads.iter().for_each(Workload::stop);
    workloads.into_iter().for_each(|workload| drop(workload.finish(&cluster)));
}
