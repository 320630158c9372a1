//! Times the planner on a vast cluster that has just doubled.
//!
//!     cargo run --release -p meander-balance --example scale [NODES] [PARTITIONS]

use std::collections::BTreeSet;
use std::error::Error;
use std::time::Instant;

use meander_balance::{InitialPlacement, Volumes, plan, preview};
use meander_catalog::{Catalog, CollectionSpec, Command, DiskId, JoiningNode, PartitionInfo, PlacedPartition, Size};
use meander_feature::{Domain, Key, KeyRange, Reach};
use meander_geometry::{Crs, Rect};
use meander_layout::Layout;

const PARTITION_BYTES: u64 = 64 << 20;

fn main() -> Result<(), Box<dyn Error>> {
    let argument = |at: usize, default: u64| std::env::args().nth(at).map_or(Ok(default), |text| text.parse());
    let (nodes, partitions) = (argument(1, 1000)?.max(2), argument(2, 100_000)?.max(1));
    let mut catalog = Catalog::default();
    (0..nodes / 2).try_for_each(|number| join(&mut catalog, number))?;
    load(&mut catalog, partitions)?;
    (nodes / 2..nodes).try_for_each(|number| join(&mut catalog, number))?;
    println!("{} nodes grown to {nodes}, {partitions} partitions", nodes / 2);

    let (volumes, overdue) = (Volumes::default(), BTreeSet::new());
    let start = Instant::now();
    let commands = plan(&catalog, &volumes, &overdue, &BTreeSet::new()).commands;
    println!("one plan: {} commands in {:.2?}", commands.len(), start.elapsed());
    let start = Instant::now();
    let steps = preview(&catalog, &volumes, &overdue);
    let skew = steps.last().map_or(0.0, |step| step.skew_after);
    println!("to the end: {} steps in {:.2?}, leaving a skew of {skew:.3}", steps.len(), start.elapsed());
    Ok(())
}

fn join(catalog: &mut Catalog, number: u64) -> Result<(), Box<dyn Error>> {
    let (address, disk) = (format!("node-{number}"), DiskId(number));
    catalog.apply(Command::Join(JoiningNode { name: None, weight: None, zone: None, address, disk, cluster: None }))?;
    Ok(())
}

/// A collection that covers the world evenly.
fn load(catalog: &mut Catalog, partitions: u64) -> Result<(), Box<dyn Error>> {
    let (layout, partition_bytes) = (Layout::hilbert(Domain::WORLD), Some(PARTITION_BYTES));
    let draft = CollectionSpec { partition_bytes, ..CollectionSpec::new("world", Crs::wgs84(), layout) };
    catalog.apply(Command::Open(draft))?;
    let collection = *catalog.map.collections.keys().next().ok_or("no collection was opened")?;
    let shares = InitialPlacement::new(&catalog.map, 1)?.shares(partitions * PARTITION_BYTES, partition_bytes, false);
    let (count, mut features) = (shares.len() as u64, Vec::new());
    let start = |at: u64| Key::first(0, u64::MAX / count * at);
    for (share, at) in shares.into_iter().zip(0..) {
        let range = KeyRange { start: start(at), end: (at + 1 < count).then(|| start(at + 1)) };
        let reach =
            [Rect::around([at, at + 1].map(|at| Domain::WORLD.cell(start(at).curve, 10)))].into_iter().collect();
        let size = Size { features: share.volume / 100, volume: share.volume };
        features.push(PlacedPartition { piece: PartitionInfo { range, reach, size }, nodes: share.nodes });
    }
    let piece = PartitionInfo { range: KeyRange::ALL, reach: Reach::default(), size: Size::default() };
    let directory = vec![PlacedPartition { piece, nodes: catalog.map.nodes().map(|node| node.id).take(1).collect() }];
    catalog.apply(Command::Publish {
        collection,
        replace: false,
        if_unwritten: None,
        fields: Vec::new(),
        text_ids: false,
        features,
        directory,
        micros: 0,
    })?;
    Ok(())
}
