//! Damage fails the reads that need it, by name, and nothing else.

use std::fs;
use std::path::{Path, PathBuf};

use meander_space::{Action, KeyRange};
use meander_store::{Damage, Error, Store};

use crate::support::*;

/// Two replicas of 1,000 points each, checkpointed, with the first one's file.
fn two_replicas(directory: &Path) -> (Vec<Feature>, KeyRange, KeyRange, PathBuf) {
    let (store, features) = (eager(directory), points(2000));
    let (left, right) = KeyRange::ALL.split_at(&features[1000].key);
    install(&store, &left, &features[..1000]);
    install(&store, &right, &features[1000..]);
    settle(&store);
    (features, left, right, files(&directory.join("runs")).remove(0))
}

fn damage<T>(outcome: Result<T, Error>) -> Damage {
    match outcome.err() {
        Some(Error::Damaged(damage)) => damage,
        other => panic!("expected damage, got {other:?}"),
    }
}

#[test]
fn a_flipped_bit_names_its_page_and_spares_the_others_until_the_replica_is_installed_again() {
    let directory = tempfile::tempdir().unwrap();
    let (features, left, right, file) = two_replicas(directory.path());
    edit(&file, |bytes| bytes[10_000] ^= 1);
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
        (|file| edit(file, |bytes| bytes.truncate(20_000)), "its index"),
        (|file| edit(file, |bytes| *bytes = fs::read(&files(file.parent().unwrap())[1]).unwrap()), "its index"),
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
fn a_write_that_cannot_be_replayed_leaves_a_fault_that_outlives_folds_and_merges() {
    let directory = tempfile::tempdir().unwrap();
    let (features, _, right, file) = two_replicas(directory.path());
    write(&lazy(directory.path()), actions(Action::Remove, [&features[0], &features[999], &features[1000]])).unwrap();
    edit(&file, |bytes| bytes[100] ^= 1);
    let store = eager(directory.path());
    store.writer().reshape(TABLE, &[KeyRange::ALL]).unwrap();
    settle(&store);
    drop(store);

    let store = lazy(directory.path());
    assert_eq!(damage(store.pin(TABLE).get(&features[999].key)).file, file);
    assert!(read(&store.pin(TABLE), &right).unwrap() == records(&features[1001..]));
    assert_eq!(store.damaged(), [(TABLE, KeyRange::ALL)]);
}

/// Three synced writes of ten features each, and their journal file.
fn three_writes(directory: &Path) -> (Vec<Feature>, PathBuf) {
    let (store, features) = (lazy(directory), points(30));
    store.writer().reshape(TABLE, &[KeyRange::ALL]).unwrap();
    for batch in features.chunks(10) {
        write(&store, puts(batch)).unwrap();
        store.sync().unwrap();
    }
    (features, files(&directory.join("journal")).remove(0))
}

#[test]
fn a_torn_last_write_is_lost_whole_and_the_journal_goes_on() {
    for cut in [1, 500, 960] {
        let directory = tempfile::tempdir().unwrap();
        let (features, journal) = three_writes(directory.path());
        edit(&journal, |bytes| bytes.truncate(bytes.len() - cut));
        write(&lazy(directory.path()), puts(&features[25..])).unwrap();
        let expected = records(features[..20].iter().chain(&features[25..]));
        assert!(read(&lazy(directory.path()).pin(TABLE), &KeyRange::ALL).unwrap() == expected);
    }
}

#[test]
fn damage_amid_acknowledged_writes_is_never_passed_over() {
    for at in [150, 1500] {
        let directory = tempfile::tempdir().unwrap();
        let (features, journal) = three_writes(directory.path());
        edit(&journal, |bytes| bytes[at] ^= 1);
        for _restart in 0..2 {
            assert_eq!(damage(lazy(directory.path()).pin(TABLE).get(&features[29].key)).file, journal);
        }
        let store = lazy(directory.path());
        install(&store, &KeyRange::ALL, &features);
        assert!(read(&store.pin(TABLE), &KeyRange::ALL).unwrap() == records(&features));
    }
}

#[test]
fn manifests_that_went_back_in_time_are_not_believed() {
    let (directory, earlier) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (features, ..) = two_replicas(directory.path());
    let sled = directory.path().join("sled");
    copy_as_killed(&sled, earlier.path());
    let store = eager(directory.path());
    write(&store, actions(Action::Remove, &features[..1])).unwrap();
    settle(&store);
    drop(store);
    fs::remove_dir_all(&sled).unwrap();
    copy_as_killed(earlier.path(), &sled);
    for _restart in 0..2 {
        assert!(damage(lazy(directory.path()).pin(TABLE).get(&features[0].key)).cause.contains("missing"));
    }
}

#[test]
fn a_directory_of_an_unknown_version_is_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("FORMAT"), "meander-store 2\n").unwrap();
    let error = Store::open(directory.path()).err().unwrap();
    assert!(matches!(&error, Error::Version { found, .. } if found == "2"), "{error}");
}
