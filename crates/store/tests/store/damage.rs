//! Damage fails the reads that need it, by name, and nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use meander_feature::{Action, KeyRange};
use meander_store::{DamagedRange, Error};

use crate::support::*;

/// Two replicas of 1,000 points each, checkpointed, with the first one's file.
pub fn two_replicas(directory: &Path) -> (Vec<Feature>, KeyRange, KeyRange, PathBuf) {
    let (store, features) = (eager(directory), points(2000));
    let (left, right) = KeyRange::ALL.split_at(&features[1000].key);
    install(&store, &left, &features[..1000]);
    install(&store, &right, &features[1000..]);
    settle(&store);
    (features, left, right, files(&directory.join("runs")).remove(0))
}

pub fn damage<T>(outcome: Result<T, Error>) -> DamagedRange {
    match outcome.err() {
        Some(Error::Damaged(damage)) => damage,
        other => panic!("expected damage, got {other:?}"),
    }
}

#[test]
fn a_flipped_bit_names_its_page_and_spares_the_others_until_the_replica_is_installed_again() {
    let directory = tempfile::tempdir().unwrap();
    let (features, left, right, file) = two_replicas(directory.path());
    edit(&file, |bytes| bytes[4000] ^= 1);
    let store = eager(directory.path());
    let view = store.pin(TABLE);
    assert_eq!(view.count(&KeyRange::ALL, &everything()).unwrap(), 2000);
    assert!(read(&view, &right).unwrap() == records(&features[1000..]));
    assert_eq!(view.get(&features[999].key).unwrap().unwrap(), features[999].record);
    assert_eq!(store.damaged(), []);

    let found = damage(read(&view, &left));
    assert_eq!((&found.file, found.page), (&file, Some(1)));
    assert_eq!(damage(view.verify(&KeyRange::ALL)), found);
    assert_eq!(damage(write(&store, actions(Action::Remove, &features))), found);
    assert_eq!(store.damaged(), [(TABLE, left.clone())]);

    drop(view);
    write(&store, puts(&features[900..])).unwrap();
    settle(&store);
    install(&store, &left, &features[..1000]);
    settle(&store);
    assert!(store.damaged().is_empty() && !file.exists());
    assert!(read(&store.pin(TABLE), &KeyRange::ALL).unwrap() == records(&features));
}

#[test]
fn a_file_that_is_missing_cut_swapped_or_of_another_version_fails_only_its_replica() {
    type Breakage = fn(&Path);
    let breakages: [(Breakage, &str); 4] = [
        (|file| fs::remove_file(file).unwrap(), "No such file"),
        (|file| edit(file, |bytes| bytes.truncate(8000)), "its footer"),
        (|file| edit(file, |bytes| *bytes = fs::read(&files(file.parent().unwrap())[1]).unwrap()), "its footer"),
        (|file| edit(file, |bytes| bytes[4] = 9), "format version, 9,"),
    ];
    for (breakage, cause) in breakages {
        let directory = tempfile::tempdir().unwrap();
        let (features, left, right, file) = two_replicas(directory.path());
        breakage(&file);
        let store = eager(directory.path());
        settle(&store);
        let view = store.pin(TABLE);
        let found = damage(view.count(&left, &everything()));
        assert!(found.file == file && found.cause.contains(cause), "{found}");
        assert_eq!(damage(view.get(&features[0].key)), found);
        assert_eq!(store.damaged(), [(TABLE, left)]);
        assert!(read(&view, &right).unwrap() == records(&features[1000..]));
        store.writer().reshape(TABLE, &[right]).unwrap();
        assert_eq!(store.damaged(), []);
    }
}

#[test]
fn what_is_readable_of_a_damaged_replica_is_all_but_its_damaged_page() {
    let directory = tempfile::tempdir().unwrap();
    let (features, left, _, file) = two_replicas(directory.path());
    edit(&file, |bytes| bytes[4000] ^= 1);
    let store = eager(directory.path());
    write(&store, actions(Action::Remove, &features[999..1000])).unwrap();
    let view = store.pin(TABLE);
    let kept: Vec<_> = features[..999].iter().filter(|feature| view.get(&feature.key).is_ok()).collect();
    assert_eq!(kept.len(), 999 - meander_columns::BLOCK_ROWS);
    let sealed = store.readable(&view, &left).unwrap();
    store.writer().install(TABLE, vec![(left.clone(), sealed)], Default::default()).unwrap();
    store.pin(TABLE).verify(&KeyRange::ALL).unwrap();
    assert!(read(&store.pin(TABLE), &left).unwrap() == records(kept));
}
