//! Seeded random operations, on the store and on a plain map, with compactions running all the while.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use meander_feature::{Action, Change, Digest, Id, Key, KeyRange, RangeSet, Record};
use meander_geometry::Rect;
use meander_query::{Selection, Spatial};
use meander_store::{Error, Options, Store, View};
use rand::prelude::*;

use crate::support::*;

/// Curves are multiples of this, so that many features share one.
const STEP: u64 = 1 << 20;
const PLACES: u64 = 300;

#[derive(Clone, Default)]
struct Model {
    ranges: Vec<KeyRange>,
    features: BTreeMap<Key<'static>, Feature>,
    marks: BTreeSet<Key<'static>>,
}

impl Model {
    fn held(&self) -> RangeSet {
        self.ranges.iter().cloned().collect()
    }

    fn holds(&self, key: &Key<'_>) -> bool {
        self.ranges.iter().any(|range| range.contains(key))
    }

    fn within<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = &'a Feature> {
        self.features.range(&range.start..).map(|(_, feature)| feature).take_while(|at| range.ends_after(&at.key))
    }

    fn retain(&mut self, keep: impl Fn(&Key<'_>) -> bool) {
        self.features.retain(|key, _| keep(key));
        self.marks.retain(|key| keep(key));
    }

    fn apply(&mut self, action: Action, feature: Feature) {
        let key = feature.key.clone();
        self.marks.remove(&key);
        match action {
            Action::Put => drop(self.features.insert(key, feature)),
            Action::Remove => drop(self.features.remove(&key)),
            Action::Mark if self.features.contains_key(&key) => drop(self.marks.insert(key)),
            Action::Mark | Action::Unmark => {}
        }
    }

    fn entries(&self, range: &KeyRange) -> Vec<u8> {
        let mut out = Vec::new();
        for feature in self.within(range) {
            feature.put(&mut out);
            if self.marks.contains(&feature.key) {
                Change::at(&mut out, Action::Mark, &feature.key);
            }
        }
        out
    }

    fn digest(&self, range: &KeyRange) -> Digest {
        let mut digest = Digest::default();
        self.within(range).for_each(|feature| digest += Digest::of(feature.key.curve, &feature.record));
        self.marks.iter().filter(|key| range.contains(key)).for_each(|key| digest += Digest::of_mark(key));
        digest
    }
}

fn any_key(rng: &mut StdRng) -> Key<'static> {
    let number = rng.random_range(0..8);
    let id: Id<'static> = match rng.random_range(0..8) {
        0 => format!("id-{number}").into(),
        1 => number.to_string().into(),
        _ => number.into(),
    };
    match rng.random_range(0..10) {
        0 => Key { tile: 0, curve: 40 * STEP, id: rng.random_range(0..2000).into() },
        1 => {
            let id = Id::from(rng.random_range(0..500));
            Key { tile: 2, curve: id.spread(), id }
        }
        choice => Key { tile: u32::from(choice == 2), curve: rng.random_range(0..PLACES) * STEP, id },
    }
}

/// Features of neighbouring keys lie near each other, and each stretch of keys has its own mix of geometries.
fn any_feature(rng: &mut StdRng) -> Feature {
    let key = any_key(rng);
    let place = key.curve / STEP % PLACES;
    let count = match (key.tile, place / 100) {
        (2, _) => 0,
        (_, 0) => 1,
        (_, 1) => rng.random_range(1..4),
        _ => rng.random_range(0..3),
    };
    let mut near = |cell: u64| cell as f64 + f64::from(rng.random_range(0..20)) / 10.0;
    let mut positions: Vec<_> = (0..count).map(|_| [near(place % 20), near(place / 20)]).collect();
    if let Some(position) = positions.first_mut().filter(|_| rng.random_ratio(1, 400)) {
        position[0] = *[1e300, -1e300, 1e20].choose(rng).unwrap();
    }
    let padding = if rng.random_ratio(1, 300) { rng.random_range(8000..70_000) } else { rng.random_range(0..150) };
    Feature::new(key, &positions, padding)
}

fn any_range(rng: &mut StdRng) -> KeyRange {
    let (a, b) = (any_key(rng), any_key(rng));
    let start = if rng.random_ratio(1, 4) { Key::MIN } else { a.clone().min(b.clone()) };
    KeyRange { start, end: rng.random_ratio(3, 4).then(|| a.max(b).successor()) }
}

fn any_selection(rng: &mut StdRng) -> Selection {
    let window = |rng: &mut StdRng| {
        let [x, y, size] = [200, 150, 90].map(|most| f64::from(rng.random_range(0..most)) / 10.0);
        Rect::point(x, y).grown(size, size)
    };
    match rng.random_range(0..5) {
        0 => Selection::default(),
        1 => Spatial::Boxes(vec![window(rng), window(rng), Rect::new(1e19, -1e30, 1e301, 1e30)]).into(),
        _ => Selection::window(window(rng)),
    }
}

fn random_write(rng: &mut StdRng, store: &Store, model: &mut Model) {
    let count = *[1, 5, 50, 600].choose(rng).unwrap();
    let (mut changes, removals) = (Vec::new(), rng.random_range(0..8));
    for _ in 0..count {
        let feature = any_feature(rng);
        let action = match rng.random_range(0..12) {
            choice if choice < removals => Action::Remove,
            10 => Action::Mark,
            11 => Action::Unmark,
            _ => Action::Put,
        };
        if model.holds(&feature.key) {
            if action == Action::Put {
                feature.put(&mut changes)
            } else {
                Change::at(&mut changes, action, &feature.key)
            }
            model.apply(action, feature);
        }
    }
    write(store, changes).unwrap();
}

fn random_reshape(rng: &mut StdRng, store: &Store, model: &mut Model) {
    let mut cuts: BTreeSet<_> = (0..rng.random_range(0..4)).map(|_| any_key(rng)).chain([Key::MIN]).collect();
    cuts.extend(model.ranges.iter().map(|range| range.start.clone()).filter(|_| rng.random()));
    let ends = cuts.iter().skip(1).cloned().map(Some).chain([None]);
    let ranges = cuts.iter().cloned().zip(ends).map(|(start, end)| KeyRange { start, end });
    let ranges: Vec<_> = ranges.filter(|_| rng.random_ratio(9, 10)).collect();
    store.writer().reshape(TABLE, &ranges).unwrap();
    model.retain(|key| ranges.iter().any(|range| range.contains(key)));
    model.ranges = ranges;
}

fn random_install(rng: &mut StdRng, store: &Store, model: &mut Model) {
    let range = any_range(rng);
    model.retain(|key| !range.contains(key));
    for _ in 0..*[0, 100, 4000].choose(rng).unwrap() {
        let feature = any_feature(rng);
        if range.contains(&feature.key) {
            model.apply(if rng.random_ratio(1, 10) { Action::Mark } else { Action::Put }, feature);
        }
    }
    let mut others = RangeSet::all();
    others.remove(&range);
    model.ranges = model.ranges.iter().flat_map(|held| others.within(held)).chain([range.clone()]).collect();
    model.ranges.sort_by(|a, b| a.start.cmp(&b.start));
    let sealed = seal(store, &model.entries(&range));
    assert_eq!(sealed.digest(), model.digest(&range));
    store.writer().install(TABLE, vec![(range, sealed)], Default::default()).unwrap();
}

fn check_query(rng: &mut StdRng, view: &View, model: &Model, range: &KeyRange) {
    let matcher = matcher(&any_selection(rng));
    let matches = |feature: &&Feature| matcher.test(&Record::read(&feature.record).unwrap()).unwrap();
    let expected: Vec<_> = model.within(range).filter(matches).collect();
    assert_eq!(view.count(range, &matcher).unwrap(), expected.len() as u64);

    let (mut scan, mut rest) = (view.scan(range, matcher.clone(), Default::default()), &expected[..]);
    loop {
        let (bytes, features) = (*[0, 900, 1 << 20].choose(rng).unwrap(), *[0, 1, 70, u64::MAX].choose(rng).unwrap());
        let mut out = vec![0xaa];
        let filled = scan.fill(&mut out, bytes, features).unwrap();
        let taken = rest.split_off(..filled.features as usize).unwrap();
        assert!(out[1..] == records(taken.iter().copied()));
        assert_eq!(filled.last.as_ref(), taken.last().map(|feature| &feature.key).filter(|_| !filled.done));
        assert!(filled.features <= features && (out.len() - 1 <= bytes || filled.features == 1));
        match filled.last {
            _ if filled.done => break,
            Some(last) if rng.random_ratio(1, 4) => {
                scan = view.scan(
                    &KeyRange { start: last.successor(), ..range.clone() },
                    matcher.clone(),
                    Default::default(),
                );
            }
            _ => {}
        }
    }
    assert!(rest.is_empty());

    let mut visited = Vec::new();
    let visit = view.visit(range, &matcher, |entry| {
        visited.push((entry.key().into_owned(), entry.bounds));
        ControlFlow::Continue(())
    });
    visit.unwrap();
    visited.sort_by(|a, b| a.0.cmp(&b.0));
    assert!(visited.into_iter().eq(expected.iter().map(|feature| (feature.key.clone(), feature.bounds))));
}

fn check_nearest(rng: &mut StdRng, view: &View, model: &Model, ranges: &[KeyRange]) {
    let (x, y, wanted) = (rng.random_range(0.0..20.0), rng.random_range(0.0..15.0), rng.random_range(1..40));
    let gap = |low: f64, high: f64, at: f64| (low - at).max(at - high).max(0.0);
    let distance = |rect: &Rect| gap(rect.west, rect.east, x) + gap(rect.south, rect.north, y);
    let boxes = ranges.iter().flat_map(|range| model.within(range)).map(|feature| feature.bounds.rect());
    let mut expected: Vec<_> = boxes.filter(|rect| !rect.is_empty()).map(|rect| distance(&rect)).collect();
    expected.sort_by(f64::total_cmp);
    let cut_off = |sorted: &[f64]| sorted.get(wanted).copied().unwrap_or(f64::INFINITY);
    let mut found = Vec::new();
    let search = view.nearest(
        ranges,
        distance,
        |_, _| false,
        |entry| {
            found.push(distance(&entry.bounds.rect()));
            cut_off(&found)
        },
    );
    search.unwrap();
    assert_eq!(found, expected[..expected.partition_point(|distance| *distance <= cut_off(&expected))]);
}

fn check(rng: &mut StdRng, view: &View, model: &Model) {
    let replicas: Vec<_> = model.ranges.iter().map(|range| (range, model.digest(range))).collect();
    assert_eq!(view.replicas().collect::<Vec<_>>(), replicas);
    for key in std::iter::repeat_with(|| any_key(rng)).take(30) {
        match view.get(&key) {
            Ok(record) => assert_eq!(record.as_deref(), model.features.get(&key).map(|feature| &feature.record[..])),
            Err(error) => assert!(matches!(error, Error::NotHeld(_)) && !model.holds(&key)),
        }
    }
    let asked = any_range(rng);
    let ranges: Vec<_> = model.held().within(&asked).collect();
    assert_eq!(view.holds(&asked), ranges == [asked.clone()]);
    assert!(view.marks(&asked).iter().eq(model.marks.iter().filter(|key| asked.contains(key))));
    for range in &ranges {
        check_query(rng, view, model, range);
        let (mut entries, mut out) = (view.entries(range), Vec::new());
        while !entries.fill(&mut out, rng.random_range(0..20_000)).unwrap() {}
        assert!(out == model.entries(range));
    }
    check_nearest(rng, view, model, &ranges);
}

fn open(rng: &mut StdRng, directory: &Path) -> Store {
    let idle = Duration::from_millis(*[0, 20, 60_000].choose(rng).unwrap());
    let options = Options { headroom: Some(0), journal_bytes: *[20_000, 400_000].choose(rng).unwrap(), idle };
    Store::open_with(directory, options).unwrap()
}

fn simulate(seed: u64) {
    println!("seed {seed}");
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut directory = tempfile::tempdir().unwrap();
    let mut store = open(rng, directory.path());
    let mut model = Model { ranges: vec![KeyRange::ALL], ..Model::default() };
    store.writer().reshape(TABLE, &model.ranges).unwrap();
    let mut pinned = (store.pin(TABLE), model.clone());
    for _ in 0..120 {
        match rng.random_range(0..40) {
            0..4 => random_reshape(rng, &store, &mut model),
            4..6 => random_install(rng, &store, &mut model),
            6 => {
                drop(store);
                store = open(rng, directory.path());
            }
            7..9 => {
                let copy = tempfile::tempdir().unwrap();
                store.sync().unwrap();
                copy_as_killed(directory.path(), copy.path());
                store = open(rng, copy.path());
                directory = copy;
            }
            9 => {
                check(rng, &pinned.0, &pinned.1);
                pinned = (store.pin(TABLE), model.clone());
            }
            10..15 => check(rng, &store.pin(TABLE), &model),
            _ => random_write(rng, &store, &mut model),
        }
        assert_eq!((store.leftovers().unwrap(), store.damaged()), (vec![], vec![]));
    }
    drop(store);
    let store = eager(directory.path());
    settle(&store);
    check(rng, &store.pin(TABLE), &model);
    model.ranges.iter().for_each(|range| store.pin(TABLE).verify(range).unwrap());
    store.writer().reshape(TABLE, &[]).unwrap();
    settle(&store);
    assert_eq!((store.tables(), files(&directory.path().join("runs"))), (vec![], vec![]));
}

/// `MEANDER_SEEDS` asks for more seeds.
#[test]
fn a_store_behaves_as_a_sorted_map_through_compactions_restarts_and_kills() {
    let seeds = std::env::var("MEANDER_SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(simulate);
}

#[test]
fn writers_that_outrun_compaction_lose_nothing_and_readers_see_whole_batches() {
    let directory = tempfile::tempdir().unwrap();
    let options = Options { headroom: Some(0), journal_bytes: 30_000, ..Options::default() };
    let store = Store::open_with(directory.path(), options).unwrap();
    let features = points(12_000);
    let halves = KeyRange::ALL.split_at(&features[6000].key);
    store.writer().reshape(TABLE, &[halves.0, halves.1]).unwrap();
    std::thread::scope(|scope| {
        for writer in 0..3 {
            let (store, features) = (&store, &features);
            scope.spawn(move || {
                for batch in 0..40 {
                    write(store, puts(features.iter().skip(batch * 3 + writer).step_by(120))).unwrap();
                    store.sync().unwrap();
                    let count = store.pin(TABLE).count(&KeyRange::ALL, &everything()).unwrap();
                    assert!(count.is_multiple_of(100) && count > batch as u64 * 100, "{count}");
                }
            });
        }
    });
    drop(store);
    assert!(read(&lazy(directory.path()).pin(TABLE), &KeyRange::ALL).unwrap() == records(&features));
}
