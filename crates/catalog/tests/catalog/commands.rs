//! What each command does, and when it is refused.

use meander_catalog::{
    Catalog, ClusterId, CollectionState, Command, DiskId, JoiningNode, PartitionInfo, PlacedPartition, Size, TaskKind,
    TaskResult,
};
use meander_feature::{KeyRange, Reach};

use crate::support::*;

#[test]
fn a_task_commits_once_and_only_after_its_pause() {
    let mut catalog = catalog(&[N1]);
    let begun = begin(&mut catalog, TaskKind::Copy { to: N2, from: Some(N1) }).unwrap();
    let (table, partition) = (PLACES.features(), first(&catalog));
    assert!(begin(&mut catalog, TaskKind::Split { parts: 2 }).is_err());
    refused(&mut catalog, commit(table, &partition), "before it has paused");
    catalog.apply(Command::Pause { table, partition: partition.id, begun }).unwrap();
    let epoch = catalog.apply(commit(table, &partition)).unwrap();
    refused(&mut catalog, commit(table, &partition), "has ended");
    assert_eq!((first(&catalog).nodes, first(&catalog).epoch), (vec![N2], epoch));
    assert_eq!((catalog.move_log.moves, catalog.move_log.moved_bytes), (1, 100));
}

#[test]
fn a_task_ends_undone_with_a_new_leader_or_any_change_among_its_nodes() {
    let endings: [fn(&mut Catalog); 4] = [
        |catalog| _ = catalog.apply(Command::Lead { cluster: ClusterId(8) }).unwrap(),
        |catalog| presence(catalog, N3, false),
        |catalog| _ = catalog.apply(Command::Join(joining(1))).unwrap(),
        |catalog| {
            let backups = vec![(first(catalog).id, first(catalog).epoch, N2)];
            catalog.apply(Command::Evict { table: PLACES.features(), backups }).unwrap();
        },
    ];
    for end in endings {
        let mut catalog = catalog(&[N1, N2]);
        let begun = begin(&mut catalog, TaskKind::Copy { to: N3, from: Some(N1) }).unwrap();
        let (table, partition) = (PLACES.features(), first(&catalog));
        catalog.apply(Command::Pause { table, partition: partition.id, begun }).unwrap();
        end(&mut catalog);
        refused(&mut catalog, commit(table, &partition), "has ended");
        assert!(!first(&catalog).is_kept_by(N3) && catalog.map.cluster == ClusterId(7));
    }
}

#[test]
fn a_split_must_cover_its_partition_and_a_merge_needs_the_same_nodes() {
    let mut catalog = catalog(&[N1]);
    let created = catalog.map.version;
    let begun = begin(&mut catalog, TaskKind::Split { parts: 2 }).unwrap();
    let (table, partition) = (PLACES.features(), first(&catalog).id);
    catalog.apply(Command::Pause { table, partition, begun }).unwrap();
    let twice = vec![PartitionInfo { range: KeyRange::ALL, reach: Reach::default(), size: Size::default() }; 2];
    let finding = TaskResult::Split(twice);
    refused(&mut catalog, Command::Commit { table, partition, begun, finding, time: 0, skew: 0.0 }, "does not fit");
    catalog.apply(commit(table, &first(&catalog))).unwrap();
    perform(&mut catalog, TaskKind::Copy { to: N2, from: Some(N1) });
    assert!(begin(&mut catalog, TaskKind::Merge).unwrap_err().message.contains("same nodes"));
    perform(&mut catalog, TaskKind::Copy { to: N1, from: Some(N2) });
    perform(&mut catalog, TaskKind::Merge);
    assert_eq!((first(&catalog).range, first(&catalog).emptied), (KeyRange::ALL, created));
}

#[test]
fn only_an_in_sync_backup_takes_over_and_a_deposed_primary_evicts_nobody() {
    let mut catalog = catalog(&[N1, N2, N3]);
    let (table, old) = (PLACES.features(), first(&catalog));
    catalog.apply(Command::Evict { table, backups: vec![(old.id, old.epoch, N2)] }).unwrap();
    presence(&mut catalog, N1, false);
    assert_eq!((first(&catalog).nodes, first(&catalog).stale), (vec![N3, N1], vec![N2]));
    refused(&mut catalog, Command::Evict { table, backups: vec![(old.id, old.epoch, N1)] }, "map changed");
    refused(&mut catalog, Command::Retire { table, partition: old.id, node: N3 }, "no other in-sync copy");
}

#[test]
fn an_empty_or_foreign_directory_is_not_trusted() {
    let mut catalog = catalog(&[N1]);
    presence(&mut catalog, N1, false);
    refused(&mut catalog, Command::Join(JoiningNode { disk: DiskId(9), ..joining(1) }), "has the only copy");
    refused(&mut catalog, Command::Join(JoiningNode { cluster: Some(ClusterId(8)), ..joining(9) }), "another cluster");
    refused(&mut catalog, Command::Join(JoiningNode { cluster: Some(ClusterId(7)), ..joining(9) }), "was removed");
    refused(&mut catalog, Command::Join(JoiningNode { name: Some("n2".into()), ..joining(9) }), "belongs to the node");
}

#[test]
fn giving_up_an_only_copy_must_be_asked_for_and_rebuilds_the_directory() {
    let mut catalog = catalog(&[N1]);
    refused(&mut catalog, Command::Remove { node: N1, lose: true }, "is up and not drained");
    presence(&mut catalog, N1, false);
    refused(&mut catalog, Command::Remove { node: N1, lose: false }, "has the only copy");
    let version = catalog.apply(Command::Remove { node: N1, lose: true }).unwrap();
    assert!(catalog.map.partitions().all(|(_, held)| held.emptied == version && catalog.map.is_up(held.primary())));
    assert_eq!(catalog.map.collection(PLACES).unwrap().stage, CollectionState::Indexing);
    catalog.apply(Command::Indexed { collection: PLACES, stamp: version }).unwrap();
    assert_eq!(catalog.map.collection(PLACES).unwrap().stage, CollectionState::Live);
}

#[test]
fn a_drain_or_a_replica_count_needs_enough_nodes() {
    let mut catalog = catalog(&[N1, N2]);
    refused(&mut catalog, Command::Replicas { collection: PLACES, replicas: 4 }, "there are 3");
    catalog.apply(Command::Full { node: N3, full: true }).unwrap();
    refused(&mut catalog, Command::Drain { node: N1, drained: true }, "there are 1");
    assert!(begin(&mut catalog, TaskKind::Copy { to: N3, from: None }).is_err());
}

#[test]
fn a_recovered_map_is_ahead_of_every_old_one_and_has_no_tasks() {
    let mut lost = catalog(&[N1]);
    begin(&mut lost, TaskKind::Split { parts: 2 }).unwrap();
    let recover = Command::Recover(Box::new(lost.map.clone()));
    refused(&mut lost, recover.clone(), "nodes of its own");
    let mut catalog = Catalog::default();
    let version = catalog.apply(recover).unwrap();
    assert!(version.0 > lost.map.version.0 + 1000 && catalog.map.cluster == lost.map.cluster);
    assert_eq!((first(&catalog).task, first(&catalog).epoch), (None, version));
    assert_eq!(lost.map.updated(catalog.map.update_for(lost.map.cluster, lost.map.version)), Some(catalog.map));
}

#[test]
fn a_load_takes_an_empty_collection_s_place_only_until_the_first_write() {
    let mut catalog = catalog(&[N1]);
    assert!(!catalog.map.collection(PLACES).unwrap().is_unwritten, "a node may still run the first release");
    catalog.apply(Command::UseCommitTimes).unwrap();
    catalog.apply(Command::Create { draft: draft("new", 1), placements: vec![vec![N1]], micros: 0 }).unwrap();
    catalog.apply(Command::Open(draft("new", 1))).unwrap();
    let (made, load) =
        (catalog.map.collection_named("new").unwrap().clone(), *catalog.map.collections.keys().max().unwrap());
    let publish = |stamp| {
        let piece = PartitionInfo { range: KeyRange::ALL, reach: Reach::default(), size: Size::default() };
        let features = vec![PlacedPartition { piece, nodes: vec![N1] }];
        let (directory, if_unwritten) = (features.clone(), Some(stamp));
        Command::Publish {
            collection: load,
            replace: true,
            if_unwritten,
            fields: Vec::new(),
            text_ids: false,
            features,
            directory,
            micros: 0,
        }
    };
    let widen = || Command::Widen { collection: made.id, boxes: Vec::new() };

    let mut written = catalog.clone();
    let stamp = written.apply(widen()).unwrap();
    [made.stamp, stamp].into_iter().for_each(|own| refused(&mut written, publish(own), "was changed during the load"));

    // The second is a retry.
    (0..2).for_each(|_| _ = catalog.apply(publish(made.stamp)).unwrap());
    assert_eq!(catalog.map.collection_named("new").unwrap().id, load);
    assert!(catalog.apply(widen()).is_err());
}
