//! What the store refuses, and the small promises of its methods.

use std::ops::ControlFlow;

use meander_feature::{Action, Bounds, Key, KeyRange};
use meander_geometry::Rect;
use meander_query::Selection;
use meander_store::{Builder, Entries, Error, Scan, Sealed, Store, View};

use crate::support::*;

const _: fn() = || {
    fn shared<T: Clone + Send + Sync + 'static>() {}
    fn sent<T: Send + 'static>() {}
    shared::<(Store, View)>();
    sent::<(Builder, Sealed, Scan, Entries, Error)>();
};

#[test]
fn a_directory_has_one_store_at_a_time() {
    let directory = tempfile::tempdir().unwrap();
    let first = lazy(directory.path());
    assert!(matches!(Store::open(directory.path()), Err(Error::Locked(path)) if path == directory.path()));
    drop(first);
    assert!(Store::open(directory.path()).is_ok());
}

#[test]
fn meta_values_of_any_size_are_replaced_whole_and_survive_a_kill() {
    let (directory, killed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = lazy(directory.path());
    let pair = |key: &str, length: usize| (key.as_bytes().to_vec(), (0..length).map(|at| (at % 251) as u8).collect());
    let set = |key, length| (pair(key, 0).0, Some(pair(key, length).1));
    store.set_meta(&[set("a", 900_000), set("a\0", 9000), set("ab", 0), set("ac", 5000), set("b", 1)]).unwrap();
    store.set_meta(&[set("a", 5), (b"ac".to_vec(), None), set("a", 8000), set("c", 900_000)]).unwrap();
    copy_as_killed(directory.path(), killed.path());
    let store = lazy(killed.path());
    assert!(store.meta(b"a").unwrap() == [pair("a", 8000), pair("a\0", 9000), pair("ab", 0)]);
    assert!(store.meta(b"a\0").unwrap() == [pair("a\0", 9000)]);
    assert!(store.meta(b"c").unwrap() == [pair("c", 900_000)]);
    assert_eq!(files(&killed.path().join("sled/blobs")), Vec::<std::path::PathBuf>::new());
}

#[test]
fn a_bad_write_or_shape_changes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let (store, features) = (lazy(directory.path()), points(10));
    let (left, right) = KeyRange::ALL.split_at(&features[5].key);
    install(&store, &left, &features[..1]);
    assert!(matches!(write(&store, puts(&features)), Err(Error::NotHeld(_))));
    assert!(matches!(write(&store, [puts(&features[..5]), vec![0]].concat()), Err(Error::Malformed(_))));
    assert!(matches!(store.writer().reshape(TABLE, &[KeyRange::ALL, right.clone()]), Err(Error::Invalid(_))));
    let sealed = seal(&store, &puts(&features));
    assert!(matches!(store.writer().install(TABLE, vec![(right, sealed)], Default::default()), Err(Error::Invalid(_))));
    drop(store);

    let view = lazy(directory.path()).pin(TABLE);
    assert_eq!(read(&view, &left).unwrap(), features[0].record);
    assert!(matches!(read(&view, &KeyRange::ALL), Err(Error::NotHeld(_))));
    assert_eq!(view.digest(&KeyRange::ALL), None);
}

#[test]
fn a_builder_takes_only_ascending_features_and_their_marks() {
    let directory = tempfile::tempdir().unwrap();
    let (store, features) = (lazy(directory.path()), points(3));
    let [before, same] = [&features[..1], &features[1..2]];
    for bad in [puts(before), puts(same), actions(Action::Mark, before), actions(Action::Remove, same), vec![0]] {
        let mut builder = store.builder(&[]).unwrap();
        builder.push(&puts(same)).unwrap();
        builder.push(&actions(Action::Mark, same)).unwrap();
        assert!(builder.push(&bad).is_err() && builder.finish().is_err());
    }
}

#[test]
fn a_copy_of_whole_pages_and_changed_ones_is_the_original_and_a_damaged_one_is_not() {
    let (here, there) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (store, other, features) = (lazy(here.path()), lazy(there.path()), points(9000));
    let (early, late): (Vec<_>, Vec<_>) = features.iter().cloned().partition(|own| own.key.id.spread() % 400 != 0);
    install(&store, &KeyRange::ALL, &early);
    write(&store, [puts(&late), actions(Action::Remove, features.iter().step_by(700))].concat()).unwrap();
    let range = KeyRange { start: features[50].key.clone(), end: Some(features[8900].key.clone()) };
    let view = store.pin(TABLE);
    let (mut copy, mut plain, mut chunks) = (view.copy(&range, true), Vec::new(), vec![Vec::new()]);
    while !copy.fill(chunks.last_mut().unwrap(), 20_000).unwrap() {
        chunks.push(Vec::new());
    }
    view.entries(&range).fill(&mut plain, usize::MAX).unwrap();
    assert!(chunks.iter().all(|chunk| chunk.len() <= 20_000) && chunks.concat().len() < plain.len());

    let mut builder = other.builder(&[]).unwrap();
    chunks.iter().for_each(|chunk| builder.push_copy(chunk).unwrap());
    let sealed = builder.finish().unwrap();
    let digest = sealed.digest();
    assert_eq!(digest, seal(&other, &plain).digest());
    other.writer().install(TABLE, vec![(range.clone(), sealed)], Default::default()).unwrap();
    let copied = other.pin(TABLE);
    assert!(read(&copied, &range).unwrap() == read(&view, &range).unwrap());
    assert!(features[50..8900].iter().all(|own| copied.get(&own.key).unwrap() == view.get(&own.key).unwrap()));
    copied.verify(&range).unwrap();

    let mut damaged = chunks.concat();
    let padding = damaged.windows(37).skip(50_000).position(|bytes| bytes == [7; 37]).unwrap();
    damaged[50_000 + padding] ^= 1;
    let mut builder = other.builder(&[]).unwrap();
    builder.push_copy(&damaged).unwrap();
    assert_ne!(builder.finish().unwrap().digest(), digest);
    assert!(other.builder(&[]).unwrap().push(&chunks.concat()).is_err(), "a client must not send pages");
    let mut builder = other.builder(&[]).unwrap();
    assert!(builder.push_copy(&[&chunks[3][..], &chunks[2]].concat()).is_err());
}

#[test]
fn a_scan_that_finds_nothing_still_returns_on_the_way() {
    let directory = tempfile::tempdir().unwrap();
    let store = lazy(directory.path());
    let diagonal = |curve| Feature::new(Key::first(0, curve), &[[0.0, 0.0], [9.0, 9.0]], 4000);
    install(&store, &KeyRange::ALL, &(0..4000).map(diagonal).collect::<Vec<_>>());
    let mut scan = store.pin(TABLE).scan(
        &KeyRange::ALL,
        matcher(&Selection::window(Rect::new(0.0, 8.0, 1.0, 9.0))),
        Default::default(),
    );
    let (mut out, mut fills) = (Vec::new(), 1);
    while !scan.fill(&mut out, usize::MAX, u64::MAX).unwrap().done {
        fills += 1;
    }
    assert!(out.is_empty() && fills > 2, "{fills}");
}

#[test]
fn only_a_feature_on_the_edge_is_tested_and_its_failure_names_it() {
    let directory = tempfile::tempdir().unwrap();
    let store = lazy(directory.path());
    let bounds = Bounds([0.0, 0.0, 2.0, 2.0]);
    install(&store, &KeyRange::ALL, &[Feature { bounds, ..Feature::listing("odd".into(), b"not wkb") }]);
    let count = |window| store.pin(TABLE).count(&KeyRange::ALL, &matcher(&Selection::window(window)));
    assert_eq!(count(Rect::WORLD).unwrap(), 1);
    assert!(matches!(count(Rect::point(1.0, 1.0)), Err(Error::Query(error)) if error.id == "odd".into()));
}

#[test]
fn a_visit_ends_when_it_is_broken_off() {
    let directory = tempfile::tempdir().unwrap();
    let (store, mut visits) = (lazy(directory.path()), 0);
    install(&store, &KeyRange::ALL, &points(500));
    let visit = store.pin(TABLE).visit(&KeyRange::ALL, &everything(), |_| {
        visits += 1;
        ControlFlow::Break(())
    });
    assert!(visit.is_ok() && visits == 1);
}
