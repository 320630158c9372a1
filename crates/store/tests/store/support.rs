//! Features to store, and ways to look at a store and its directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use meander_feature::{Action, Bounds, Change, Domain, Id, Key, KeyRange, Record, Value};
use meander_geometry::{Crs, Rect, wkb};
use meander_query::{Matcher, Selection};
use meander_store::{Error, Options, Sealed, Store, TableId, View};

pub const TABLE: TableId = 7;

#[derive(Clone, Debug)]
pub struct Feature {
    pub key: Key<'static>,
    pub bounds: Bounds,
    pub record: Vec<u8>,
}

impl Feature {
    /// A line through the positions, a point if there is one, and no geometry if there is none.
    pub fn new(key: Key<'static>, positions: &[[f64; 2]], padding: usize) -> Self {
        let mut geometry = match positions.len() {
            0 => vec![],
            1 => vec![1, 1, 0, 0, 0],
            count => vec![1, 2, 0, 0, 0, count as u8, 0, 0, 0],
        };
        geometry.extend(positions.as_flattened().iter().flat_map(|number| number.to_le_bytes()));
        let mut record = Vec::new();
        Record::encode(&mut record, &key.id, &geometry, &[(0, Value::Bytes(vec![7; padding].into()))]);
        Self { key, bounds: Bounds::around(&wkb::bounds(&geometry).unwrap()), record }
    }

    /// A record as an id directory holds it.
    pub fn listing(id: Id<'static>, payload: &[u8]) -> Self {
        let mut record = Vec::new();
        Record::encode(&mut record, &id, payload, &[]);
        Self { key: Key { tile: 0, curve: id.spread(), id }, bounds: Bounds::EMPTY, record }
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        Change::put(out, self.key.tile, self.key.curve, self.bounds, &self.record);
    }
}

/// Points of about 70 bytes, scattered over a city, in key order.
pub fn points(count: i64) -> Vec<Feature> {
    let point = |id: i64| {
        let hash = Id::from(id).spread();
        let (x, y) = (-74.0 + f64::from(hash as u32) / 1e11, 40.7 + (hash >> 32) as f64 / 1e11);
        Feature::new(Key { tile: 0, curve: Domain::WORLD.curve(&Rect::point(x, y)), id: id.into() }, &[[x, y]], 37)
    };
    let mut points: Vec<_> = (0..count).map(point).collect();
    points.sort_by(|a, b| a.key.cmp(&b.key));
    points
}

pub fn puts<'a>(features: impl IntoIterator<Item = &'a Feature>) -> Vec<u8> {
    let mut changes = Vec::new();
    features.into_iter().for_each(|feature| feature.put(&mut changes));
    changes
}

pub fn actions<'a>(action: Action, features: impl IntoIterator<Item = &'a Feature>) -> Vec<u8> {
    let mut changes = Vec::new();
    features.into_iter().for_each(|feature| Change::at(&mut changes, action, &feature.key));
    changes
}

pub fn records<'a>(features: impl IntoIterator<Item = &'a Feature>) -> Vec<u8> {
    features.into_iter().map(|feature| &feature.record[..]).collect::<Vec<_>>().concat()
}

pub fn matcher(selection: &Selection) -> Arc<Matcher> {
    Arc::new(Matcher::new(selection, &Crs::planar(), &[]).unwrap())
}

pub fn everything() -> Arc<Matcher> {
    matcher(&Selection::default())
}

/// A store that compacts almost at once.
pub fn eager(directory: &Path) -> Store {
    Store::open_with(directory, Options { idle: Duration::from_millis(2), headroom: Some(0), ..Options::default() })
        .unwrap()
}

/// A store that compacts only to remove files, so that its writes stay in the journal.
pub fn lazy(directory: &Path) -> Store {
    Store::open_with(directory, Options { idle: Duration::from_secs(3600), headroom: Some(0), ..Options::default() })
        .unwrap()
}

pub fn seal(store: &Store, changes: &[u8]) -> Sealed {
    let mut builder = store.builder(&[]).unwrap();
    builder.push(changes).unwrap();
    builder.finish().unwrap()
}

pub fn install(store: &Store, range: &KeyRange, features: &[Feature]) {
    let sealed = seal(store, &puts(features));
    store.writer().install(TABLE, vec![(range.clone(), sealed)], Default::default()).unwrap();
}

pub fn write(store: &Store, changes: Vec<u8>) -> Result<(), Error> {
    store.writer().write(TABLE, changes.into(), Default::default())
}

pub fn read(view: &View, range: &KeyRange) -> Result<Vec<u8>, Error> {
    let (mut scan, mut out) = (view.scan(range, everything(), Default::default()), Vec::new());
    while !scan.fill(&mut out, usize::MAX, u64::MAX)?.done {}
    Ok(out)
}

pub fn settle(store: &Store) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while !store.is_tidy() {
        assert!(Instant::now() < deadline, "the store never became tidy");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Every file below a directory, in order.
pub fn files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub fn size(directory: &Path) -> u64 {
    files(directory).iter().map(|file| file.metadata().unwrap().len()).sum()
}

pub fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Copies a directory as it was at one moment, which is what a kill would leave, by reading it until it holds still.
pub fn copy_as_killed(from: &Path, to: &Path) {
    let read = || files(from).into_iter().map(|file| Some((fs::read(&file).ok()?, file))).collect::<Option<Vec<_>>>();
    let still = std::iter::repeat_with(|| read().filter(|first| read().as_ref() == Some(first))).flatten().next();
    for (bytes, file) in still.unwrap() {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}
