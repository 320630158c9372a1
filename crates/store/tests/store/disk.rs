//! How much disk the store takes, and when it gives it back.

use std::fs;

use meander_feature::{Action, KeyRange};
use meander_store::{Error, Options, Store};

use crate::support::*;

#[test]
fn a_point_and_its_directory_record_take_less_than_a_third_of_their_volume() {
    let directory = tempfile::tempdir().unwrap();
    let (store, features) = (eager(directory.path()), points(20_000));
    let mut listings: Vec<_> = (0..20_000).map(|id| Feature::listing(id.into(), &[9; 10])).collect();
    listings.sort_by(|a, b| a.key.cmp(&b.key));
    for (table, features) in [(1, &features), (2, &listings)] {
        let sealed = seal(&store, &puts(features));
        store.writer().install(table, vec![(KeyRange::ALL, sealed)], Default::default()).unwrap();
    }
    settle(&store);
    let (stored, volume) = (size(&directory.path().join("runs")), records(features.iter().chain(&listings)).len());
    assert!(stored * 3 < volume as u64, "{stored} of {volume}");
    for listing in listings.iter().step_by(97) {
        assert_eq!(store.pin(2).get(&listing.key).unwrap().unwrap(), listing.record);
    }
}

#[test]
fn removing_half_of_a_table_gives_its_space_back() {
    let directory = tempfile::tempdir().unwrap();
    let (store, features) = (eager(directory.path()), points(60_000));
    store.writer().reshape(TABLE, &[KeyRange::ALL]).unwrap();
    features.chunks(5000).for_each(|batch| write(&store, puts(batch)).unwrap());
    settle(&store);
    features.chunks(5000).for_each(|batch| write(&store, actions(Action::Remove, batch.iter().step_by(2))).unwrap());
    settle(&store);
    let volume = store.pin(TABLE).digest(&KeyRange::ALL).unwrap().volume;
    let sled = size(&directory.path().join("sled"));
    let rest = size(directory.path()) - sled;
    assert!(rest < volume * 14 / 10 && sled < 4 << 20, "{rest} and {sled} for {volume}");
}

#[test]
fn a_split_shares_its_file_until_a_half_is_dropped_and_no_view_needs_it() {
    let directory = tempfile::tempdir().unwrap();
    let (store, features, runs) = (eager(directory.path()), points(5000), directory.path().join("runs"));
    install(&store, &KeyRange::ALL, &features);
    let (before, whole) = (files(&runs), size(&runs));
    let (left, right) = KeyRange::ALL.split_at(&features[2500].key);
    store.writer().reshape(TABLE, &[left, right.clone()]).unwrap();
    settle(&store);
    assert_eq!(files(&runs), before);

    let view = store.pin(TABLE);
    store.writer().reshape(TABLE, &[right]).unwrap();
    settle(&store);
    assert!(read(&view, &KeyRange::ALL).unwrap() == records(&features));
    drop(view);
    assert!(!before[0].exists() && size(&runs) < whole * 6 / 10);
}

#[test]
fn a_full_disk_refuses_additions_and_nothing_else() {
    let directory = tempfile::tempdir().unwrap();
    let features = points(100);
    install(&lazy(directory.path()), &KeyRange::ALL, &features[..99]);
    let store = Store::open_with(directory.path(), Options { headroom: Some(u64::MAX), ..Options::default() }).unwrap();
    assert!(matches!((store.builder(&[]), store.check_room_for(1)), (Err(Error::Full(_)), Err(Error::Full(_)))));
    assert!(matches!(write(&store, puts(&features)), Err(Error::Full(_))));
    assert!(matches!(write(&store, puts([&Feature::new(features[0].key.clone(), &[], 5000)])), Err(Error::Full(_))));

    write(&store, [puts(&features[..5]), actions(Action::Remove, &features[..3])].concat()).unwrap();
    let (left, _) = KeyRange::ALL.split_at(&features[50].key);
    store.writer().reshape(TABLE, std::slice::from_ref(&left)).unwrap();
    settle(&store);
    assert!(read(&store.pin(TABLE), &left).unwrap() == records(&features[3..50]));
}

#[test]
fn files_that_are_never_installed_go_away() {
    let directory = tempfile::tempdir().unwrap();
    let (store, changes, runs) = (lazy(directory.path()), puts(&points(40_000)), directory.path().join("runs"));
    let mut builder = store.builder(&[]).unwrap();
    builder.push(&changes).unwrap();
    let sealed = [seal(&store, &changes), seal(&store, &[])];
    assert_eq!((files(&runs).len(), store.leftovers().unwrap()), (2, vec![]));

    let killed = tempfile::tempdir().unwrap();
    copy_as_killed(directory.path(), killed.path());
    drop(lazy(killed.path()));
    drop((builder, sealed));
    assert_eq!((files(&runs), files(&killed.path().join("runs"))), (vec![], vec![]));

    fs::write(runs.join("stray"), "").unwrap();
    assert_eq!(store.leftovers().unwrap(), [runs.join("stray")]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_read_that_may_not_wait_gives_up_at_a_cold_page_and_finds_no_damage() {
    use rustix::fs::{Advice, fadvise};
    use rustix::io::{Errno, ReadWriteFlags, preadv2};

    let directory = tempfile::tempdir().unwrap();
    let (store, features) = (eager(directory.path()), points(50_000));
    install(&store, &KeyRange::ALL, &features);
    settle(&store);
    let (view, file) = (store.pin(TABLE), fs::File::open(&files(&directory.path().join("runs"))[0]).unwrap());
    let evict = || fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    let cached = || meander_store::if_cached(|| read(&view, &KeyRange::ALL));
    evict();
    if preadv2(&file, &mut [std::io::IoSliceMut::new(&mut [0])], 0, ReadWriteFlags::NOWAIT) != Err(Errno::AGAIN) {
        eprintln!("skipped: this file system does not tell a cold page from a cached one");
        return;
    }
    // A miss starts the system reading ahead, and a quick disk may be in time.
    assert!((0..20).any(|_| (evict(), cached()).1.is_none()));
    assert!(store.damaged().is_empty());
    assert!(read(&view, &KeyRange::ALL).unwrap() == records(&features));
    assert!(cached().unwrap().unwrap() == records(&features));
}
