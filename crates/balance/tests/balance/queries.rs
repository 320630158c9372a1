//! Placement that follows the queries: the two rules, heat, and the advice on partition size.

use std::collections::BTreeMap;
use std::time::Duration;

use meander_balance::advise;
use meander_catalog::{Command, NodeId, TableId};
use meander_geometry::Rect;
use rand::prelude::*;

use crate::cluster::{Cluster, Done, check_forward, draft, towns};

fn anywhere(rng: &mut StdRng, side: f64) -> Rect {
    Rect::point(rng.random_range(-170.0..170.0), rng.random_range(-80.0..80.0)).grown(side * 170.0, side * 80.0)
}

/// The busiest node's bytes, summed over queries, against an even share of them.
fn busiest_share(answers: &[BTreeMap<NodeId, f64>]) -> f64 {
    let busiest: f64 = answers.iter().map(|answer| answer.values().copied().fold(0.0, f64::max)).sum();
    busiest / (answers.iter().flat_map(BTreeMap::values).sum::<f64>() / 5.0)
}

#[test]
fn the_spread_rule_reads_large_windows_more_evenly_than_the_classic_one() {
    let share = |rule: &str| {
        let grown = |seed: u64| {
            let mut cluster = Cluster::new(seed, 2);
            cluster.set("balance.rule", rule);
            let points = towns(&mut cluster.rng, 20_000, 1000);
            let windows: Vec<Rect> = (0..200).map(|_| anywhere(&mut cluster.rng, 0.2)).collect();
            let table = cluster.load(draft("towns", 1, None), points);
            (0..3).for_each(|_| _ = cluster.join(1.0, None));
            cluster.settle();
            busiest_share(&cluster.query(table, &windows))
        };
        (0..3).map(grown).sum::<f64>() / 3.0
    };
    let (classic, spread) = (share("classic"), share("spread"));
    println!("busiest share: classic {classic:.3}, spread {spread:.3}");
    assert!(spread < classic && spread < 1.35);
}

/// Runs for a minute with nine queries in ten around `city`. Gives the tasks, and the busiest node's work against the
/// mean in the first and the last second.
fn crowd(cluster: &mut Cluster, table: TableId, city: Rect) -> (Vec<Done>, f64, f64) {
    let (mut done, mut shares) = (Vec::new(), Vec::new());
    for _ in 0..60 {
        let mut window = |at: u32| match at % 10 {
            0 => anywhere(&mut cluster.rng, 0.01),
            _ => Rect::point(
                cluster.rng.random_range(city.west..city.east),
                cluster.rng.random_range(city.south..city.north),
            )
            .grown(city.width() / 4.0, city.height() / 4.0),
        };
        let windows: Vec<Rect> = (0..300).map(&mut window).collect();
        let mut work = BTreeMap::new();
        cluster
            .query(table, &windows)
            .into_iter()
            .flatten()
            .for_each(|(node, bytes)| *work.entry(node).or_default() += bytes);
        shares.push(busiest_share(&[work]));
        done.extend(cluster.settle());
        assert!(cluster.skew(table) < 0.1);
    }
    (done, shares[0], shares[59])
}

fn city(cluster: &Cluster, table: TableId, at: usize) -> Rect {
    let bounds = cluster.catalog.map.table(table).unwrap().partitions()[at].reach.bounds();
    bounds.grown(-bounds.width() / 8.0, -bounds.height() / 8.0)
}

#[test]
fn a_hot_spot_is_spread_over_the_nodes_and_stays_so_when_the_queries_wander_and_return() {
    let mut cluster = Cluster::new(1, 5);
    let points = towns(&mut cluster.rng, 60_000, 200);
    let table = cluster.load(draft("towns", 1, None), points);
    let cities = [40, 130, 250].map(|at| city(&cluster, table, at));
    let mut all = Vec::new();
    for tour in 0..4 {
        for city in cities {
            let (done, before, after) = crowd(&mut cluster, table, city);
            println!("tour {tour}: {} tasks take the busiest node from {before:.2} to {after:.2}", done.len());
            assert!(after <= 1.5 && (tour > 0 || before > 1.5) && (tour < 3 || done.is_empty()));
            all.extend(done);
        }
    }
    (1..all.len()).for_each(|at| check_forward(&all[..at], &all[at]));
}

#[test]
fn queries_all_over_the_map_move_nothing_and_give_advice() {
    let mut cluster = Cluster::new(2, 5);
    let points = towns(&mut cluster.rng, 20_000, 1000);
    let table = cluster.load(draft("towns", 1, None), points);
    let advice =
        |cluster: &Cluster, asking| advise(&cluster.catalog.map, cluster.volumes(), table.collection(), asking);
    assert!(advice(&cluster, Duration::from_secs(1)).unwrap_err().message.contains("too few queries"));
    for _ in 0..30 {
        let windows: Vec<Rect> = (0..200).map(|_| anywhere(&mut cluster.rng, 0.1)).collect();
        cluster.query(table, &windows);
        assert_eq!(cluster.plan().commands, []);
    }
    let advise = |asking| advice(&cluster, asking).unwrap();
    let slow = advise(Duration::from_secs(1));
    assert_eq!((slow.parallelism, slow.partition_bytes), (1.0, slow.bytes as u64));
    let quick = advise(slow.work / 16);
    assert!(
        (quick.parallelism - 4.0).abs() < 0.01 && (quick.partition_bytes as f64 * 4.0 / slow.bytes - 1.0).abs() < 0.01
    );
}

#[test]
fn beside_queries_four_times_as_many_small_tasks_begin_but_no_more_large_ones_or_drains() {
    let begun = |feature_bytes: u64, is_queried: bool, drains: bool| {
        let mut cluster = Cluster::new(1, 1);
        let points = towns(&mut cluster.rng, 2000, feature_bytes);
        let table = cluster.load(draft("towns", 1, Some(20 * feature_bytes)), points);
        cluster.join(1.0, None);
        if drains {
            cluster.apply(Command::Drain { node: NodeId(1), drained: true });
        }
        if is_queried {
            cluster.query(table, &[Rect::point(0.0, 0.0)]);
        }
        let is_counted = |command: &&Command| matches!(command, Command::Begin { table: own, .. } if *own == table);
        cluster.plan().commands.iter().filter(is_counted).count()
    };
    assert_eq!(begun(10_000, false, false), 2);
    assert_eq!(begun(10_000, true, false), 8);
    assert_eq!(begun(1 << 20, true, false), 2);
    assert_eq!(begun(10_000, true, true), 2);
}
