//! A real catalog over lists of points, in which nothing fails and tasks end in a random order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use meander_balance::{InitialPlacement, Plan, Share, Volumes, plan, skew};
use meander_catalog::{
    Catalog, ClusterId, CollectionId, CollectionSpec, Command, DiskId, JoiningNode, NodeId, PartitionInfo,
    PlacedPartition, Queries, Reads, Reason, Size, TableId, Task, TaskKind, TaskResult, Usage,
};
use meander_feature::{Domain, Id, Key, KeyRange};
use meander_geometry::{Crs, Rect};
use meander_layout::Layout;
use rand::prelude::*;

#[derive(Clone)]
pub struct Point {
    pub key: Key<'static>,
    pub rect: Rect,
    pub volume: u64,
}

impl Point {
    pub fn new(id: usize, x: f64, y: f64, volume: u64) -> Self {
        let rect = Rect::point(x, y);
        Self { key: Key { tile: 0, curve: Domain::WORLD.curve(&rect), id: Id::Integer(id as i64) }, rect, volume }
    }

    fn listing(&self) -> Self {
        Self { key: Key { curve: self.key.id.spread(), ..self.key.clone() }, rect: Rect::EMPTY, volume: 20 }
    }
}

/// Points around a few towns.
pub fn towns(rng: &mut StdRng, count: usize, volume: u64) -> Vec<Point> {
    let towns: Vec<(f64, f64)> =
        (0..20).map(|_| (rng.random_range(-150.0..150.0), rng.random_range(-60.0..60.0))).collect();
    let point = |id: usize| {
        let (x, y) = towns[id * towns.len() / count];
        let mut near = |centre: f64| centre + rng.random_range(-1.0f64..1.0).powi(3) * 25.0;
        Point::new(id, near(x), near(y), volume)
    };
    (0..count).map(point).collect()
}

pub fn draft(name: &str, replicas: u32, partition_bytes: Option<u64>) -> CollectionSpec {
    let layout = Layout::hilbert(Domain::WORLD);
    CollectionSpec { replicas: Some(replicas), partition_bytes, ..CollectionSpec::new(name, Crs::wgs84(), layout) }
}

pub fn applicant(number: u64, weight: f64, zone: Option<&str>) -> JoiningNode {
    let (address, zone) = (format!("node-{number}"), zone.map(String::from));
    JoiningNode { name: None, weight: Some(weight), zone, address, disk: DiskId(number), cluster: None }
}

/// A task that has ended.
#[derive(Clone, Debug)]
pub struct Done {
    pub table: TableId,
    pub range: KeyRange,
    pub task: Task,
    pub bytes: u64,
}

pub struct Cluster {
    pub catalog: Catalog,
    pub overdue: BTreeSet<NodeId>,
    pub rng: StdRng,
    /// In key order.
    points: BTreeMap<TableId, Vec<Point>>,
    volumes: Volumes,
    disks: u64,
    now: Duration,
    was_queried: bool,
}

impl Cluster {
    pub fn new(seed: u64, nodes: usize) -> Self {
        let (catalog, overdue, points, volumes, now, was_queried) = Default::default();
        let mut cluster =
            Self { catalog, overdue, rng: StdRng::seed_from_u64(seed), points, volumes, disks: 0, now, was_queried };
        cluster.apply(Command::Lead { cluster: ClusterId(1) });
        (0..nodes).for_each(|_| _ = cluster.join(1.0, None));
        cluster
    }

    pub fn apply(&mut self, command: Command) {
        self.catalog.apply(command.clone()).unwrap_or_else(|fault| panic!("{command:?}: {fault}"));
    }

    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.apply(Command::Set { key: key.into(), value: value.to_string() });
    }

    pub fn join(&mut self, weight: f64, zone: Option<&str>) -> NodeId {
        self.disks += 1;
        self.apply(Command::Join(applicant(self.disks, weight, zone)));
        NodeId(self.disks)
    }

    pub fn presence(&mut self, node: NodeId, up: bool) {
        self.apply(Command::Presence { node, joined: self.catalog.map.node(node).unwrap().joined, up });
    }

    pub fn load(&mut self, draft: CollectionSpec, points: Vec<Point>) -> TableId {
        let initial_placement = InitialPlacement::new(&self.catalog.map, draft.replicas.unwrap()).unwrap();
        let shares =
            initial_placement.shares(points.iter().map(|point| point.volume).sum(), draft.partition_bytes, false);
        self.load_as(draft, points, &shares)
    }

    pub fn load_as(&mut self, draft: CollectionSpec, points: Vec<Point>, shares: &[Share]) -> TableId {
        let initial_placement = InitialPlacement::new(&self.catalog.map, draft.replicas.unwrap()).unwrap();
        let listed = initial_placement.shares(points.len() as u64 * 20, draft.partition_bytes, true);
        self.apply(Command::Open(draft));
        let collection = *self.catalog.map.collections.keys().next_back().unwrap();
        self.store(collection, points);
        let place = |table: TableId, shares: &[Share]| {
            let pieces = cut(&self.points[&table], &KeyRange::ALL, shares.iter().map(|share| share.volume));
            pieces
                .into_iter()
                .zip(shares)
                .map(|(piece, share)| PlacedPartition { piece, nodes: share.nodes.clone() })
                .collect()
        };
        let (features, directory) = (place(collection.features(), shares), place(collection.directory(), &listed));
        self.apply(Command::Publish {
            collection,
            replace: false,
            if_unwritten: None,
            fields: Vec::new(),
            text_ids: false,
            features,
            directory,
            micros: 0,
        });
        collection.features()
    }

    pub fn create(&mut self, draft: CollectionSpec) -> TableId {
        let placements = InitialPlacement::new(&self.catalog.map, draft.replicas.unwrap()).unwrap().placements();
        self.apply(Command::Create { draft, placements, micros: 0 });
        let collection = *self.catalog.map.collections.keys().next_back().unwrap();
        self.store(collection, Vec::new());
        collection.features()
    }

    fn store(&mut self, collection: CollectionId, points: Vec<Point>) {
        self.points.insert(collection.directory(), points.iter().map(Point::listing).collect());
        self.points.insert(collection.features(), points);
        for table in collection.tables() {
            self.points.get_mut(&table).unwrap().sort_by(|a, b| a.key.cmp(&b.key));
        }
    }

    /// Changes a collection's points, as writes would.
    pub fn write(&mut self, table: TableId, edit: impl FnOnce(&mut Vec<Point>)) {
        let mut points = self.points.remove(&table).unwrap();
        edit(&mut points);
        self.store(table.collection(), points);
        for (table, partition) in self.catalog.map.partitions() {
            self.volumes.insert(partition.id, size(within(&self.points[&table], &partition.range)));
        }
    }

    pub fn volumes(&self) -> &Volumes {
        &self.volumes
    }

    /// Answers windows, and gives the bytes that each node sent for each. The planner hears of them a second later.
    pub fn query(&mut self, table: TableId, windows: &[Rect]) -> Vec<BTreeMap<NodeId, f64>> {
        let (mut usage, mut answers) = (Usage::default(), Vec::new());
        for window in windows {
            let mut answer = BTreeMap::new();
            let partitions = self.catalog.map.table(table).unwrap().partitions().iter();
            for partition in partitions.filter(|partition| partition.reach.meets(window)) {
                let points = within(&self.points[&table], &partition.range).iter();
                let bytes: f64 = points.filter(|point| point.rect.meets(window)).map(|point| point.volume as f64).sum();
                if bytes > 0.0 {
                    *answer.entry(partition.primary()).or_default() += bytes;
                    let reads = usage.partitions.entry(partition.id).or_default();
                    *reads = Reads { count: reads.count + 1.0, bytes: reads.bytes + bytes };
                }
            }
            let bytes: f64 = answer.values().sum();
            let (widths, heights) = (window.width() * bytes, window.height() * bytes);
            let query = Queries { count: 1.0, bytes, seconds: bytes / 1e9, window_bytes: bytes, widths, heights };
            usage.tables.entry(table).or_default().add(query, 1.0);
            answers.push(answer);
        }
        self.now += Duration::from_secs(1);
        self.was_queried |= !windows.is_empty();
        self.volumes.workload.record(self.now, &self.catalog.map, [usage]);
        answers
    }

    pub fn skew(&self, table: TableId) -> f64 {
        skew(&self.catalog.map, &self.volumes, |other| other == table)
    }

    pub fn plan(&self) -> Plan {
        plan(&self.catalog, &self.volumes, &self.overdue, &BTreeSet::new())
    }

    /// Plans once, and ends one of the tasks in flight. Gives nothing once nothing is due.
    pub fn tick(&mut self) -> Option<Option<Done>> {
        let Plan { commands, due, .. } = self.plan();
        let idle = commands.is_empty();
        commands.into_iter().for_each(|command| self.apply(command));
        let mut tasks = BTreeMap::new();
        for (table, partition) in self.catalog.map.partitions() {
            if let Some(task) = partition.task {
                tasks.entry(task.begun).or_insert((table, partition.clone(), task));
            }
        }
        let mut busy: BTreeMap<NodeId, u32> = BTreeMap::new();
        for (_, partition, _) in tasks.values() {
            partition
                .receiver()
                .into_iter()
                .chain([partition.primary()])
                .for_each(|node| *busy.entry(node).or_default() += 1);
        }
        // Every partition here is small.
        let most = self.catalog.map.settings().concurrency * if self.was_queried { 4 } else { 1 };
        assert!(busy.values().all(|count| *count <= most), "{busy:?}");
        let Some((table, first, task)) = tasks.into_values().choose(&mut self.rng) else {
            assert!(!(idle && due), "something is due, but nothing is done about it");
            return due.then_some(None);
        };
        assert!(due, "a task is running, but nothing is due");
        let (partition, begun) = (first.id, task.begun);
        let (_, mut tasked) = self.catalog.map.tasked(table, partition, begun).unwrap();
        let range = KeyRange { start: first.range.start.clone(), end: tasked.pop().unwrap().range.end };
        let points = within(&self.points[&table], &range);
        let bytes = size(points).volume;
        let finding = match task.work {
            TaskKind::Split { parts } => {
                TaskResult::Split(cut(points, &range, (0..parts).map(|_| bytes / u64::from(parts))))
            }
            _ => TaskResult::Whole(size(points)),
        };
        self.apply(Command::Pause { table, partition, begun });
        self.apply(Command::Commit { table, partition, begun, finding, time: 0, skew: 0.0 });
        Some(Some(Done { table, range, task, bytes }))
    }

    /// Runs until nothing is due, and checks that no partition was moved back.
    pub fn settle(&mut self) -> Vec<Done> {
        let mut done: Vec<Done> = Vec::new();
        for _ in 0..20_000 {
            let Some(ended) = self.tick() else {
                assert_eq!(self.plan().commands, []);
                return done;
            };
            ended.iter().for_each(|new| check_forward(&done, new));
            done.extend(ended);
        }
        panic!("it does not settle: {:#?}", &done[done.len().saturating_sub(6)..]);
    }
}

/// Checks that a task takes no partition back. What is merged is no longer the same one; the parts of a split one are.
pub fn check_forward(earlier: &[Done], new: &Done) {
    let TaskKind::Copy { to, .. } = new.task.work else { return };
    let left = |old: &&Done| matches!(old.task.work, TaskKind::Copy { from, .. } if from == Some(to));
    let undone = earlier.iter().filter(|old| old.table == new.table && old.range.covers(&new.range)).find(left);
    assert!(undone.is_none(), "{new:?} undoes {undone:?}");
}

/// The moves of a table's partitions that were made for `reason`.
pub fn moves(done: &[Done], table: TableId, reason: Reason) -> impl Iterator<Item = &Done> {
    let is_move = |done: &&Done| matches!(done.task.work, TaskKind::Copy { .. });
    done.iter().filter(move |done| done.table == table && done.task.reason == reason).filter(is_move)
}

fn within<'a>(points: &'a [Point], range: &KeyRange) -> &'a [Point] {
    let start = points.partition_point(|point| point.key < range.start);
    &points[start..points.partition_point(|point| range.ends_after(&point.key))]
}

fn size(points: &[Point]) -> Size {
    Size { features: points.len() as u64, volume: points.iter().map(|point| point.volume).sum() }
}

/// Cuts a range as near to the wanted volumes as its points allow. No piece is empty unless the range is.
fn cut(mut points: &[Point], range: &KeyRange, wanted: impl ExactSizeIterator<Item = u64>) -> Vec<PartitionInfo> {
    let (count, mut rest, mut pieces, mut owed) = (wanted.len(), range.clone(), Vec::new(), 0);
    let piece = |range: KeyRange, points: &[Point]| {
        let reach = [Rect::around(points.iter().map(|point| point.rect))].into_iter().collect();
        PartitionInfo { range, reach, size: size(points) }
    };
    for volume in wanted.take(count - 1) {
        owed += volume as i64;
        let mut taken = 0;
        while taken + 1 < points.len() && (taken == 0 || owed * 2 >= points[taken].volume as i64) {
            owed -= points[taken].volume as i64;
            taken += 1;
        }
        if taken > 0 {
            let (head, tail) = rest.split_at(&points[taken].key);
            pieces.push(piece(head, &points[..taken]));
            (rest, points) = (tail, &points[taken..]);
        }
    }
    pieces.push(piece(rest, points));
    pieces
}
