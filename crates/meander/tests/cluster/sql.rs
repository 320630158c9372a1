//! SQL through the Rust client, while the cluster changes. `python/tests` compares its answers with PostGIS's.

use meander_client::{Client, Error, SqlEvent, Value};

use crate::support::{Cluster, amid_moves, point, scattered_with_noise};

type Rows = Vec<Vec<Value<'static>>>;

fn rows(cluster: &Cluster, client: &Client, text: &str, parameters: &[Value<'_>]) -> Result<Rows, Error> {
    cluster.runtime.block_on(async {
        let (mut results, mut rows) = (client.sql(text, parameters).await?, Vec::new());
        while let Some(event) = results.next().await? {
            if let SqlEvent::Rows(more) = event {
                rows.extend(more);
            }
        }
        Ok(rows)
    })
}

#[test]
fn a_join_takes_each_row_once_while_partitions_move_and_after_a_node_is_lost() {
    const COUNT: i64 = 60_000;
    let mut cluster = Cluster::start(2);
    cluster.file("points.csv", scattered_with_noise(COUNT as u32, 100));
    cluster.ok(&["load", "points", "points.csv", "--id", "id", "--replicas", "2", "--partition-bytes", "128KiB"]);
    let client = cluster.client();
    let halves = "CREATE TABLE halves AS SELECT n, ST_MakeEnvelope(n * 180.005 - 360.01, -91, n * 180.005 - 180.005, 91, 4326) AS area
        FROM generate_series(1, 2) AS n";
    rows(&cluster, &client, halves, &[]).unwrap();
    cluster.ok(&["replicas", "halves", "2"]);
    let check = |cluster: &Cluster| {
        let join =
            "SELECT count(*), sum(id) FROM points JOIN halves ON geometry && area AND (n = 1) = (ST_X(geometry) < 0)";
        let expected = [[COUNT, COUNT * (COUNT - 1) / 2].map(Value::Integer)];
        assert_eq!(rows(cluster, &client, join, &[]).unwrap(), expected);
    };
    cluster.set("balance.rate", "1MiB");
    cluster.add_nodes(1);
    amid_moves(&cluster, || check(&cluster));
    cluster.set("balance.rate", "unlimited");
    cluster.settle();
    cluster.kill("n1");
    cluster.await_state("n1", "down");
    check(&cluster);
}

#[test]
fn a_table_keeps_its_rules_and_its_serial_numbers_through_a_restart() {
    let mut cluster = Cluster::start(2);
    let create = "CREATE TABLE shops (id serial PRIMARY KEY, name text NOT NULL, place geometry(Point, 4326))";
    rows(&cluster, &cluster.client(), create, &[]).unwrap();
    let (insert, name) =
        ("INSERT INTO shops (name, place) VALUES ($1, ST_Point($2, 2, 4326)) RETURNING name, place", "'); --");
    for _ in 0..2 {
        let client = cluster.client();
        for _ in 0..10 {
            let given = rows(&cluster, &client, insert, &[Value::Text(name.into()), Value::Float(1.5)]).unwrap();
            assert_eq!(given, [[Value::Text(name.into()), Value::Bytes(point(1.5, 2.0).into())]]);
        }
        let refusal = rows(&cluster, &client, insert, &[Value::Null, Value::Float(1.5)]).unwrap_err();
        assert!(refusal.to_string().contains("null"), "{refusal}");
        for daemon in cluster.names() {
            cluster.kill(&daemon);
            cluster.restart(&daemon);
        }
    }
    let counted = rows(&cluster, &cluster.client(), "SELECT count(DISTINCT id) FROM shops", &[]).unwrap();
    assert_eq!(counted, [[Value::Integer(20)]]);
}
