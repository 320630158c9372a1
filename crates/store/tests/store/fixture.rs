//! A directory of each format version must stay readable.

use std::path::Path;

use meander_feature::{Action, Key, KeyRange};

use crate::support::*;

/// An indexed file with points, lines and directory records; dead features, a mark and a meta value in the checkpoint;
/// and one operation of each kind in the journal.
fn make(directory: &Path) {
    let (store, mut features) = (eager(directory), points(120));
    features.push(Feature::new(Key { tile: 1, curve: 5, id: "line".into() }, &[[0.0, 0.0], [1.0, 2.0]], 3));
    features.push(Feature::new(Key { tile: 1, curve: 6, id: "nothing".into() }, &[], 3));
    let mut listing = Feature::listing("listed".into(), b"payload");
    listing.key.tile = 2;
    store.set_indexes([(TABLE, [0].into())].into());
    install(&store, &KeyRange::ALL, &[&features[..], &[listing]].concat());
    write(&store, [actions(Action::Remove, &features[..2]), actions(Action::Mark, &features[2..3])].concat()).unwrap();
    store.set_meta(&[(b"name".to_vec(), Some(b"value".to_vec()))]).unwrap();
    settle(&store);
    drop(store);

    let store = lazy(directory);
    let (left, right) = KeyRange::ALL.split_at(&features[60].key);
    store.writer().reshape(TABLE, &[left, right]).unwrap();
    write(&store, puts(&features[..1])).unwrap();
    let sealed = seal(&store, &puts(&features[..3]));
    store.writer().install(TABLE + 1, vec![(KeyRange::ALL, sealed)], Default::default()).unwrap();
}

fn contents(directory: &Path) -> impl PartialEq + use<> {
    let store = lazy(directory);
    let table = |table| {
        let (view, mut entries) = (store.pin(table), Vec::new());
        view.verify(&KeyRange::ALL).unwrap();
        assert!(view.entries(&KeyRange::ALL).fill(&mut entries, usize::MAX).unwrap());
        (table, entries, view.replicas().map(|(range, digest)| (range.clone(), digest)).collect::<Vec<_>>())
    };
    (store.tables().into_iter().map(table).collect::<Vec<_>>(), store.meta(b"").unwrap())
}

/// To add a version's fixture, name a new directory in `MEANDER_STORE_FIXTURE`.
#[test]
fn every_stored_version_reads_as_a_directory_made_today() {
    if let Some(directory) = std::env::var_os("MEANDER_STORE_FIXTURE") {
        make(Path::new(&directory));
    }
    let today = tempfile::tempdir().unwrap();
    make(today.path());
    let versions = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")).unwrap();
    let versions: Vec<_> = versions.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!versions.is_empty());
    for version in versions {
        let copy = tempfile::tempdir().unwrap();
        copy_as_killed(&version, copy.path());
        assert!(contents(copy.path()) == contents(today.path()), "{version:?}");
    }
}
