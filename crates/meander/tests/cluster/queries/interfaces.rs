//! The queries as the command line and the public gRPC service offer them.

use meander_catalog::{ClusterError, ClusterErrorKind};
use meander_rpc::{Access, Peers};
use meander_wire::{Method, v1};
use serde_json::json;

use super::sorted;
use crate::support::{Cluster, json_lines, scattered, text};

fn towns() -> Cluster {
    let cluster = Cluster::start(2);
    cluster.file("towns.csv", "id,x,y,kind,people\na,0,0,city,900\nb,3,4,town,50\nc,6,8,town,70\nd,30,40,,\n");
    cluster.file("zones.csv", "id,wkt\nnear,\"POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0))\"\nfar,POINT (99 99)\n");
    for name in ["towns", "zones"] {
        cluster.ok(&["load", name, &format!("{name}.csv"), "--id", "id", "--crs", "planar"]);
    }
    cluster
}

#[test]
fn the_command_line_asks_every_kind_of_query() {
    let cluster = towns();
    let ok = |line: &str| cluster.ok(&line.split(' ').collect::<Vec<_>>());
    assert_eq!(ok("query towns --near -3,-4 --k 2 --where people<100 --format ids"), "b\nc\n");
    assert_eq!(ok("query towns --near 0,0 --radius 5 --count") + &ok("query towns --near 0,0 --k 9 --count"), "2\n4\n");
    let chosen = json_lines(&ok("query towns --near 6,8 --radius 5 --properties people --omit-geometry"));
    assert_eq!((&chosen[1]["properties"], &chosen[1]["geometry"]), (&json!({"people": 50}), &json!(null)));
    assert_eq!(chosen[1]["distance"].as_f64(), Some(5.0));
    assert!(!ok("query towns --properties people --format csv").contains("kind"));

    let first = cluster.run(&["query", "towns", "--page-size", "3", "--format", "ids"]);
    let cursor = text(&first.stderr).trim().rsplit(' ').next().unwrap().to_owned();
    let both = text(&first.stdout) + &ok(&format!("query towns --page-size 3 --format ids --cursor {cursor}"));
    assert_eq!(sorted(both.lines()), ["a", "b", "c", "d"]);
    cluster.fails(&["query", "towns", "--where", "people > 1", "--cursor", &cursor], "another query");

    assert_eq!(
        ok("aggregate towns --by kind --sum people"),
        "kind\tcount\tsum_people\ncity\t1\t900\ntown\t2\t120\n\t1\t\n"
    );
    let cells = cluster.json(&["aggregate", "towns", "--grid", "10", "--max", "kind", "--where", "people > 0"]);
    assert_eq!(
        cells,
        json!([{"west": 0.0, "south": 0.0, "east": 10.0, "north": 10.0, "count": 3, "max_kind": "town"}])
    );

    assert_eq!(sorted(ok("join zones towns --predicate contains").lines()), ["near\tb", "near\tc"]);
    assert_eq!(sorted(ok("join zones towns --count-by-left").lines()), ["far\t0", "near\t3"]);
    assert_eq!(ok("join towns towns --distance 5 --count"), "8\n");
    assert_eq!(
        cluster.json(&["join", "zones", "towns", "--predicate", "touches"]),
        json!([{"left": "near", "right": "a"}])
    );
    assert_eq!(ok("delete towns --where kind='town'"), "deleted 2 features\n");
}

#[test]
fn mistakes_and_absurd_requests_are_refused_with_the_reason() {
    let cluster = towns();
    cluster.fails(&["query", "towns", "--where", "peple > 1"], "did you mean \"people\"?");
    cluster.fails(&["query", "towns", "--properties", "knd"], "did you mean \"kind\"?");
    cluster.fails(&["query", "towns", "--where", "people > > 1"], "people > > 1\n           ^");
    cluster.fails(&["query", "towns", "--near", "0,0", "--k", "1000000000"], "the limit is 100000");
    let deep = format!("{}people > 1{}", "(".repeat(10_000), ")".repeat(10_000));
    cluster.fails(&["query", "towns", "--where", &deep], "nesting in the filter: the limit is 64");
    cluster.file("large.wkt", format!("POLYGON (({}0 0))", "0 0, 1 1, ".repeat(100_000)));
    cluster.fails(&["query", "towns", "--geometry", "@large.wkt"], "geometry: the limit is 200000");
    cluster.ok(&["create", "world"]);
    cluster.fails(&["join", "towns", "world"], "load both in one CRS");
    cluster.fails(&["query", "world", "--near", "0,91", "--k", "1"], "latitude 91");
    for usage in
        ["--near 0,0", "--k 1", "--predicate within", "--bbox 0,0,1,1 --predicate within", "--near 0,0 --radius -1"]
    {
        let arguments = ["query", "towns"].into_iter().chain(usage.split(' ')).collect::<Vec<_>>();
        assert_eq!(cluster.run(&arguments).status.code(), Some(2), "{usage}");
    }
}

#[test]
fn a_nearest_search_asks_only_the_nodes_that_can_matter() {
    let cluster = Cluster::start(4);
    cluster.file("a.csv", scattered(20_000));
    cluster.ok(&["load", "a", "a.csv", "--id", "id"]);
    let asked = |step: i32| {
        let explained =
            cluster.json(&["query", "a", "--near", &format!("{},{}", step * 17, step * 7), "--k", "1", "--explain"]);
        assert_eq!(explained["features"], 1);
        explained["nodes"].as_array().unwrap().len()
    };
    let total: usize = (-10..10).map(asked).sum();
    assert!(total <= 30, "20 searches asked {total} nodes");
}

fn call<M: Method>(cluster: &Cluster, request: M) -> Result<Vec<M::Reply>, ClusterError> {
    cluster.runtime.block_on(async {
        let mut replies = Peers::new(Access::default()).open(cluster.address("n2"), &request).await?;
        let mut all = Vec::new();
        while let Some(reply) = replies.next().await? {
            all.push(reply);
        }
        Ok(all)
    })
}

#[test]
fn any_node_answers_every_kind_of_query_over_public_grpc() {
    let cluster = towns();
    let geometry = Some(v1::geometry_test::Geometry::Wkt("POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0))".into()));
    let within =
        v1::selection::Spatial::Geometry(v1::GeometryTest { geometry, predicate: v1::Predicate::Within.into() });
    let mut request = v1::QueryRequest {
        collection: "towns".into(),
        selection: Some(v1::Selection { spatial: Some(within), filter: Some("people > 0".into()) }),
        nearest: Some(v1::Nearest { x: 0.0, y: 0.0, k: Some(2) }),
        projection: Some(v1::Projection { properties: Some(Default::default()), omit_geometry: true }),
        limit: Some(1),
        cursor: Some(String::new()),
        ..Default::default()
    };
    for (id, distance) in [("b", 5.0), ("c", 10.0)] {
        let mut replies = call(&cluster, request.clone()).unwrap();
        let bare = v1::Feature { id: Some(v1::feature::Id::TextId(id.into())), ..Default::default() };
        assert_eq!((&replies[0].features, &replies[0].distances), (&vec![bare], &vec![distance]));
        request.cursor = replies.pop().unwrap().cursor;
    }
    assert_eq!(request.cursor, None);
    request.nearest = Some(v1::Nearest { x: 0.0, y: 0.0, k: Some(1_000_000_000) });
    assert_eq!(call(&cluster, request).unwrap_err().kind, ClusterErrorKind::Invalid);

    let measures = vec![v1::Measure { function: Some(v1::measure::Function::Sum("people".into())) }];
    let totals =
        call(&cluster, v1::AggregateRequest { collection: "towns".into(), measures, ..Default::default() }).unwrap();
    let row = &totals[0].rows[0];
    assert_eq!((row.count, &row.values[0].value), (4, &Some(v1::property::Value::Integer(1020))));

    for (output, pairs, counts) in
        [(v1::JoinOutput::Pairs, 3, 0), (v1::JoinOutput::Count, 0, 0), (v1::JoinOutput::CountByLeft, 0, 2)]
    {
        let request = v1::JoinRequest {
            left: "zones".into(),
            right: "towns".into(),
            output: output.into(),
            ..Default::default()
        };
        let replies = call(&cluster, request).unwrap();
        assert_eq!(replies.iter().flat_map(|reply| &reply.pairs).count(), pairs);
        assert_eq!(replies.iter().flat_map(|reply| &reply.left_counts).count(), counts);
        assert_eq!(replies.last().unwrap().count, Some(3));
    }
}
