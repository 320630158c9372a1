//! A map that is kept up by updates equals the whole map, whatever the commands were.

use meander_catalog::{Catalog, ClusterId, CollectionId, Command, Map, NodeId, Reason, TaskKind, Version};
use meander_feature::{Key, KeyRange};
use meander_geometry::Rect;
use rand::prelude::*;

use crate::support::*;

fn any_command(rng: &mut StdRng, map: &Map) -> Command {
    let mut any_node = || map.nodes().choose(rng).map_or(NodeId(0), |node| node.id);
    let (node, other) = (any_node(), any_node());
    let create =
        Command::Create { draft: draft(&format!("c{}", map.version), 1), placements: vec![vec![node]; 2], micros: 0 };
    let Some((table, held)) = map.partitions().choose(rng) else { return create };
    let (partition, collection): (_, CollectionId) = (held.id, table.collection());
    let works = [
        TaskKind::Split { parts: 2 },
        TaskKind::Merge,
        TaskKind::Promote { to: node },
        TaskKind::Copy { to: node, from: None },
        TaskKind::Copy { to: node, from: Some(other) },
    ];
    match (rng.random_range(0..40), held.task) {
        (0, _) => create,
        (1, _) => Command::Drop { collection, hidden: rng.random_bool(0.7) },
        (2, _) => Command::Join(joining(rng.random_range(1..6))),
        (3, _) => Command::Presence { node, joined: map.node(node).unwrap().joined, up: rng.random_bool(0.6) },
        (4, _) => Command::Remove { node, lose: true },
        (5, _) => Command::Evict { table, backups: vec![(partition, held.epoch, node)] },
        (6, _) => Command::Retire { table, partition, node },
        (7, _) => Command::Replicas { collection, replicas: 2 },
        (8, _) => Command::Lead { cluster: ClusterId(9) },
        (9, _) => Command::Open(draft("hidden", 1)),
        (10, _) => {
            Command::Widen { collection, boxes: vec![(Key::first(0, rng.random()), Rect::point(rng.random(), 0.0))] }
        }
        (_, None) => Command::Begin { table, partition, work: *works.choose(rng).unwrap(), reason: Reason::Manual },
        (_, Some(task)) if task.paused => commit(table, held),
        (_, Some(task)) => Command::Pause { table, partition, begun: task.begun },
    }
}

fn check_shape(map: &Map) {
    for table in map.tables.values() {
        let ranges: Vec<&KeyRange> = table.partitions().iter().map(|partition| &partition.range).collect();
        assert!(ranges[0].start == Key::MIN && ranges[ranges.len() - 1].end.is_none());
        assert!(ranges.windows(2).all(|pair| pair[0].end.as_ref() == Some(&pair[1].start)));
        for pair in table.partitions().chunk_by(|a, b| a.task == b.task) {
            assert!(pair[0].task.is_none_or(|task| pair.len() == if task.work == TaskKind::Merge { 2 } else { 1 }));
        }
    }
    for (_, partition) in map.partitions() {
        let mut keepers = [&partition.nodes[..], &partition.stale].concat();
        assert!(!partition.nodes.is_empty() && keepers.iter().all(|node| map.node(*node).is_ok()));
        assert!(map.is_up(partition.primary()) || !partition.nodes.iter().any(|node| map.is_up(*node)));
        keepers.sort();
        assert!(keepers.windows(2).all(|pair| pair[0] != pair[1]), "{partition:?}");
    }
}

#[test]
fn updates_from_any_earlier_map_give_the_whole_map() {
    for seed in 0..100 {
        println!("seed {seed}");
        let (mut rng, mut catalog) = (StdRng::seed_from_u64(seed), catalog(&[N1, N2]));
        let mut maps = vec![Map::default(), catalog.map.clone()];
        for _ in 0..300 {
            let (command, before): (_, Catalog) = (any_command(&mut rng, &catalog.map), catalog.clone());
            if catalog.apply(command).is_err() {
                assert_eq!(catalog, before, "seed {seed}");
                continue;
            }
            check_shape(&catalog.map);
            // The holder may have moved on since it asked.
            let asked = rng.random_range(0..maps.len());
            let holder = &maps[rng.random_range(asked..maps.len())];
            let update = catalog.map.update_for(maps[asked].cluster, maps[asked].version);
            assert_eq!(holder.updated(update.clone()).as_ref(), Some(&catalog.map), "seed {seed}");
            assert_eq!(catalog.map.updated(update), None, "seed {seed}");
            maps.push(catalog.map.clone());
        }
    }
}

#[test]
fn an_update_does_not_apply_over_a_gap_and_another_clusters_map_is_replaced_whole() {
    let mut catalog = catalog(&[N1]);
    let old = catalog.map.clone();
    perform(&mut catalog, TaskKind::Split { parts: 2 });
    assert_eq!(old.updated(catalog.map.update_for(old.cluster, Version(old.version.0 + 1))), None);
    let mut other = Catalog::default();
    other.apply(Command::Lead { cluster: ClusterId(8) }).unwrap();
    assert_eq!(old.updated(other.map.update_for(old.cluster, old.version)), Some(other.map));
}
