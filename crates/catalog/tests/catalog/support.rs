//! A small catalog, and short ways to change it.

use meander_catalog::{
    Catalog, ClusterError, ClusterId, CollectionId, CollectionSpec, Command, DiskId, JoiningNode, NodeId, Partition,
    PartitionInfo, Reason, Size, TableId, TaskKind, TaskResult, Version,
};
use meander_feature::{Domain, Key, Reach};
use meander_geometry::Crs;
use meander_layout::Layout;

pub const PLACES: CollectionId = CollectionId(1);
pub const N1: NodeId = NodeId(1);
pub const N2: NodeId = NodeId(2);
pub const N3: NodeId = NodeId(3);

pub fn joining(disk: u64) -> JoiningNode {
    JoiningNode {
        name: None,
        weight: None,
        zone: None,
        address: format!("node-{disk}"),
        disk: DiskId(disk),
        cluster: None,
    }
}

pub fn draft(name: &str, replicas: u32) -> CollectionSpec {
    CollectionSpec {
        replicas: Some(replicas),
        ..CollectionSpec::new(name, Crs::wgs84(), Layout::hilbert(Domain::WORLD))
    }
}

/// Three nodes, and the empty collection `PLACES` on `nodes`.
pub fn catalog(nodes: &[NodeId]) -> Catalog {
    let mut catalog = Catalog::default();
    catalog.apply(Command::Lead { cluster: ClusterId(7) }).unwrap();
    (1..=3).for_each(|disk| _ = catalog.apply(Command::Join(joining(disk))).unwrap());
    let draft = draft("places", nodes.len() as u32);
    catalog.apply(Command::Create { draft, placements: vec![nodes.to_vec()], micros: 0 }).unwrap();
    catalog
}

/// The first partition of `PLACES`.
pub fn first(catalog: &Catalog) -> Partition {
    Partition::clone(&catalog.map.table(PLACES.features()).unwrap().partitions()[0])
}

pub fn presence(catalog: &mut Catalog, node: NodeId, up: bool) {
    catalog.apply(Command::Presence { node, joined: catalog.map.node(node).unwrap().joined, up }).unwrap();
}

pub fn begin(catalog: &mut Catalog, work: TaskKind) -> Result<Version, ClusterError> {
    let partition = first(catalog).id;
    catalog.apply(Command::Begin { table: PLACES.features(), partition, work, reason: Reason::Manual })
}

/// The commit of a partition's task. A split is in the middle of its stretch of the curve.
pub fn commit(table: TableId, partition: &Partition) -> Command {
    let (task, range) = (partition.task.unwrap(), &partition.range);
    let middle = range.start.curve.midpoint(range.end.as_ref().map_or(u64::MAX, |end| end.curve));
    let size = Size { features: 1, volume: 100 };
    let halves: [_; 2] = range.split_at(&Key::first(0, middle)).into();
    let finding = match task.work {
        TaskKind::Split { .. } => {
            TaskResult::Split(halves.map(|range| PartitionInfo { range, reach: Reach::default(), size }).into())
        }
        _ => TaskResult::Whole(size),
    };
    Command::Commit { table, partition: partition.id, begun: task.begun, finding, time: 0, skew: 0.0 }
}

pub fn perform(catalog: &mut Catalog, work: TaskKind) {
    let begun = begin(catalog, work).unwrap();
    let (table, partition) = (PLACES.features(), first(catalog));
    catalog.apply(Command::Pause { table, partition: partition.id, begun }).unwrap();
    catalog.apply(commit(table, &partition)).unwrap();
}

/// Checks that a command is refused in these words, and changes nothing.
#[track_caller]
pub fn refused(catalog: &mut Catalog, command: Command, words: &str) {
    let before = catalog.clone();
    let error = catalog.apply(command).unwrap_err();
    assert!(error.message.contains(words), "{error}");
    assert_eq!(*catalog, before);
}
