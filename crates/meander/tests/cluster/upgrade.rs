//! This release beside the first one, which `scripts/upgrade` builds and names in `MEANDER_FIRST_RELEASE`.

use std::path::PathBuf;
use std::process::Command;

use meander_client::{Query, Value, Writes};

use crate::support::{
    Cluster, Places, Workload, binary, files, json_lines, point, repository, scattered, scattered_at, succeeded,
    wait_until,
};

/// A file of the first release: `meander`, `window`, or `source`, which is its tree.
fn first(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("MEANDER_FIRST_RELEASE").expect("run this through scripts/upgrade")).join(name)
}

/// The stdout of a command of the first release, which must work.
#[track_caller]
fn first_ok(cluster: &Cluster, arguments: &[&str]) -> String {
    let mut command = Command::new(first("meander"));
    command.args(arguments).env("MEANDER_CLUSTER", cluster.coordinators.join(",")).current_dir(cluster.path(""));
    succeeded(command.output().unwrap())
}

fn sorted_lines(text: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = text.lines().collect();
    lines.sort_unstable();
    lines
}

/// Loads what has every kind of geometry, and gives what the first release reads of it.
fn load_shapes(cluster: &Cluster) -> String {
    let shapes = repository().join("tests/fixtures/v1/shapes.geojsonl");
    first_ok(cluster, &["load", "shapes", shapes.to_str().unwrap(), "--layout", "bsp"]);
    first_ok(cluster, &["query", "shapes"])
}

/// Writes values of every kind, with the oddest that there are, into a collection that the first release has made.
fn write_values(cluster: &Cluster) {
    first_ok(cluster, &["create", "values", "--replicas", "2", "--partition-bytes", "64KiB"]);
    let mut writes = Writes::default();
    for id in 0..6000 {
        let ([x, y], at) = (scattered_at(id), id as usize);
        let floats = [f64::NAN, -0.0, f64::MIN, 5e-324, f64::from(id) / 100.0, f64::from(id).sqrt(), f64::INFINITY];
        let endings = ["", "Z", ".5+01:00", ".000000001-23:59", ".120-00:00"];
        let values = [
            ("float", Value::Float(floats[at % 7])),
            ("integer", Value::Integer([i64::MIN, i64::MAX, id.into()][at % 3])),
            (
                "text",
                [Value::Null, Value::Text(format!("ü\0😀{id}").into()), Value::Date("0001-01-01".into())][at % 3]
                    .clone(),
            ),
            ("at", Value::Timestamp(format!("9999-12-31T23:59:{:02}{}", id % 60, endings[at % 5]).into())),
            ("flag", Value::Boolean(id % 2 == 0)),
        ];
        writes.put(i64::from(id), &point(x, y), values.into_iter().cycle().skip(at % 2).take(5)).unwrap();
    }
    cluster.runtime.block_on(cluster.client().write("values", &writes)).unwrap();
}

/// Those features as they are encoded, in the order of the curve.
fn encoded_values(cluster: &Cluster) -> Vec<u8> {
    let client = cluster.client();
    cluster.runtime.block_on(async {
        let (mut features, mut bytes) = (client.query(&Query::new("values").ordered(true)).await.unwrap(), Vec::new());
        while let Some(batch) = features.next().await.unwrap() {
            bytes.extend_from_slice(batch.records().unwrap());
        }
        bytes
    })
}

#[test]
#[ignore = "it needs the first release: run scripts/upgrade"]
fn three_coordinators_and_three_nodes_are_upgraded_in_turn_under_writes_and_queries() {
    for order in [
        ["c1", "n1", "c2", "n2", "c3", "n3"],
        ["n3", "n2", "n1", "c3", "c2", "c1"],
        ["c2", "c3", "c1", "n2", "n3", "n1"],
    ] {
        let mut cluster = Cluster::run_by(vec![first("meander").into()], 3, 3);
        let shapes = load_shapes(&cluster);
        let mut places = Places::load(&cluster, 3000, 2);
        first_ok(&cluster, &["create", "live", "--replicas", "2", "--partition-bytes", "4KiB"]);
        write_values(&cluster);
        let values = encoded_values(&cluster);
        let workload = Workload::spread(&cluster, "live");
        cluster.program = vec![binary().into()];
        for (number, name) in (0..).zip(order) {
            cluster.fails(&["index", "add", "values", "at"], "");
            cluster.end(name, if number % 2 == 0 { "TERM" } else { "KILL" });
            workload.progress();
            cluster.restart(name);
            cluster.nodes().iter().for_each(|node| cluster.await_state(node, "up"));
            wait_until("every copy is in sync", || cluster.run(&["verify"]).status.success());
            places.write(&cluster, number * 500..number * 500 + 700);
            assert_eq!(first_ok(&cluster, &["query", "c", "--count"]).trim(), places.0.len().to_string());
            // Whichever releases the nodes run, each then gives partitions to the others and takes some from them.
            let partition =
                cluster.partitions("values").into_iter().find(|own| !own["nodes"].to_string().contains(name));
            if let Some(partition) = partition.filter(|_| name.starts_with('n')) {
                cluster.run(&["drain", name]);
                cluster.ok(&["drain", name, "--undo"]);
                cluster.run(&["balance", "move", &partition["id"].to_string(), name]);
            }
            assert!(encoded_values(&cluster) == values, "after {name}");
            workload.progress();
        }
        assert_eq!(workload.finish(&cluster), Vec::<String>::new());
        places.check(&cluster);
        assert_eq!(sorted_lines(&cluster.ok(&["query", "shapes"])), sorted_lines(&shapes));
        cluster.ok(&["index", "add", "values", "at"]);
        cluster.settle();
        assert!(encoded_values(&cluster) == values);
        let runs = cluster.nodes().into_iter().flat_map(|node| files(&cluster.path(&node).join("runs")));
        assert!(runs.flat_map(std::fs::read).all(|run| run.starts_with(b"MRUN\x02")));
        assert!(!cluster.status()["notes"].to_string().contains("upgraded"));

        // There is no way back for a directory, and the first release says so.
        cluster.kill("n1");
        cluster.program = vec![first("meander").into()];
        let refused = cluster.daemon("n1").output().unwrap();
        assert!(String::from_utf8_lossy(&refused.stderr).contains("has format version 2"), "{refused:?}");
    }
}

#[test]
#[ignore = "it needs the first release: run scripts/upgrade"]
fn a_backup_of_the_first_release_is_restored() {
    let old = Cluster::run_by(vec![first("meander").into()], 1, 2);
    let (shapes, places) = (load_shapes(&old), Places::load(&old, 5000, 2));
    first_ok(&old, &["backup", "saved"]);
    let new = Cluster::start(3);
    new.ok(&["restore", old.path("saved").to_str().unwrap()]);
    new.settle();
    places.check(&new);
    assert_eq!(sorted_lines(&new.ok(&["query", "shapes"])), sorted_lines(&shapes));
}

#[test]
#[ignore = "it needs the first release: run scripts/upgrade"]
fn the_first_releases_commands_work_against_a_new_cluster() {
    let mut cluster = Cluster::start(2);
    cluster.file("a.csv", scattered(5000));
    load_shapes(&cluster);
    for command in [
        &["load", "c", "a.csv", "--id", "id", "--replicas", "2"][..],
        &["load", "c", "a.csv", "--id", "id"],
        &["delete", "c", "7"],
    ] {
        first_ok(&cluster, command);
    }
    cluster.add_nodes(1);
    for command in [
        &["balance", "wait"][..],
        &["drain", "n1"],
        &["verify"],
        &["backup", "saved"],
        &["restore", "saved", "--replace"],
    ] {
        first_ok(&cluster, command);
    }
    let reads: [&[&str]; 7] = [
        &["query", "c", "--bbox", "-50,-50,50,50", "--where", "name LIKE 'place 1%'"],
        &["query", "c", "--near", "7,46", "--k", "9"],
        &["query", "shapes"],
        &["get", "c", "8", "9"],
        &["aggregate", "c", "--grid", "90"],
        &["join", "shapes", "c", "--count"],
        &["partitions", "c", "--json"],
    ];
    for read in reads {
        assert_eq!(sorted_lines(&first_ok(&cluster, read)), sorted_lines(&cluster.ok(read)), "{read:?}");
    }
    assert_eq!(json_lines(&first_ok(&cluster, &["query", "c"])).len(), 4999);
    assert!(first_ok(&cluster, &["status"]).contains("drained"));
}

#[test]
#[ignore = "it needs the first release: run scripts/upgrade"]
fn the_first_releases_rust_example_and_python_client_work_against_a_new_cluster() {
    let cluster = Cluster::start(2);
    let towns = succeeded(Command::new(first("window")).arg(cluster.address("c1")).output().unwrap());
    assert!(towns.contains("Bern") && towns.contains("Basel") && !towns.contains("Lima"), "{towns}");

    // Its own tests, which start the daemons that this variable names.
    let mut pytest = Command::new("python3");
    pytest.args(["-m", "pytest", "-q", "python/tests/test_client.py"]).current_dir(first("source"));
    let report =
        succeeded(pytest.env("PYTHONPATH", "python/src").env("MEANDER_TEST_BINARY", binary()).output().unwrap());
    assert!(report.contains(" passed"), "{report}");
}
