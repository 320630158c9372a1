//! What a node serves to a caller whose map, or whose own, is behind.

use meander_catalog::{
    Catalog, ClusterErrorKind, Command, LeaseState, Map, NodeId, Partition, ReadContext, ReplicaChoice, Size, Version,
};
use meander_feature::{Key, KeyRange};
use meander_geometry::Rect;

use crate::support::*;

#[test]
fn a_node_without_a_lease_serves_only_those_who_accept_a_stale_answer_and_marks_it() {
    let map = catalog(&[N1]).map;
    let read = |leased: bool, settled: Version, allow_stale: bool| {
        let seen = ReadContext { cluster: map.cluster, version: map.version, allow_stale, ..ReadContext::default() };
        let lease_state = LeaseState { node: N1, leased, settled, regained: Version(0) };
        map.admit_read(&lease_state, &seen, PLACES.features(), &[KeyRange::ALL]).map_err(|error| error.kind)
    };
    assert_eq!(read(true, map.version, true), Ok(false));
    for (leased, settled) in [(false, map.version), (true, Version(map.version.0 + 1))] {
        assert_eq!(read(leased, settled, false), Err(ClusterErrorKind::Unavailable));
        assert_eq!(read(leased, settled, true), Ok(true));
    }
}

#[test]
fn any_node_tells_a_router_that_a_reach_has_widened() {
    let mut catalog = catalog(&[N1]);
    let seen = ReadContext {
        cluster: catalog.map.cluster,
        version: catalog.map.version,
        confirmed: false,
        allow_stale: false,
        any_replica: false,
    };
    let boxes = vec![(Key::MIN, Rect::point(1.0, 1.0))];
    let widened = catalog.apply(Command::Widen { collection: PLACES, boxes }).unwrap();
    let lease_state = LeaseState { node: N3, leased: true, settled: widened, regained: Version(0) };
    let read = |seen: ReadContext| {
        catalog.map.admit_read(&lease_state, &seen, PLACES.features(), &[]).map_err(|error| error.kind)
    };
    assert_eq!(read(seen), Err(ClusterErrorKind::Stale(widened)));
    assert_eq!(read(ReadContext { version: widened, ..seen }), Ok(false));
    assert_eq!(read(ReadContext { confirmed: true, ..seen }), Ok(false));
}

#[test]
fn a_follower_answers_until_it_is_evicted_and_writes_wait_until_it_knows() {
    let (mut catalog, table) = (catalog(&[N1, N2]), PLACES.features());
    let lease = |node, settled| LeaseState { node, leased: true, settled, regained: Version(0) };
    let answers = |map: &Map, any_replica| {
        let seen = ReadContext { cluster: map.cluster, version: map.version, any_replica, ..ReadContext::default() };
        map.admit_read(&lease(N2, map.version), &seen, table, &[KeyRange::ALL]).is_ok()
    };
    assert!(!answers(&catalog.map, true), "the first release may be running");
    let before = catalog.apply(Command::UseCommitTimes).unwrap();
    assert!(answers(&catalog.map, true) && !answers(&catalog.map, false));

    let backups = vec![(first(&catalog).id, first(&catalog).epoch, N2)];
    let evicted = catalog.apply(Command::Evict { table, backups }).unwrap();
    let writes = |settled| catalog.map.admit_primary(&lease(N1, settled), table, &first(&catalog)).is_ok();
    assert!(!answers(&catalog.map, true) && !writes(before) && writes(evicted));
}

#[test]
fn a_small_read_asks_the_fewest_nodes_and_a_large_one_shares_evenly() {
    let mut catalog = catalog(&[N1]);
    let choose = |catalog: &Catalog, choice: ReplicaChoice, volume, sets: &[[NodeId; 2]]| {
        let size = Size { features: 1, volume };
        let partitions = Vec::from_iter(sets.iter().map(|set| Partition { nodes: set.into(), size, ..first(catalog) }));
        choice.choose(&catalog.map, &Vec::from_iter(&partitions))
    };
    let (sets, any) = ([[N1, N2], [N1, N2], [N3, N2]], ReplicaChoice::default);
    assert_eq!(choose(&catalog, any(), 100, &sets), [N2; 3]);
    assert_eq!(choose(&catalog, any(), 1 << 20, &sets), [N1, N2, N3]);
    assert_eq!(choose(&catalog, any(), 100, &sets[..1]), [N1]);
    assert_eq!(choose(&catalog, ReplicaChoice { local: Some(N2), ..any() }, 100, &sets[..1]), [N2]);
    assert_eq!(choose(&catalog, ReplicaChoice { avoided: vec![N2], ..any() }, 100, &sets), [N1, N1, N3]);
    presence(&mut catalog, N1, false);
    assert_eq!(choose(&catalog, any(), 1 << 20, &sets), [N2, N2, N3]);
}
