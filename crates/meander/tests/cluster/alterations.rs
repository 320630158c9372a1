//! Renaming collections, and renaming and dropping fields.

use meander_client::{Query, Value, Writes};
use serde_json::json;

use crate::support::{Cluster, json_lines, point, scattered_at, strings};

const COUNT: u32 = 20_000;

fn loaded() -> Cluster {
    let (cluster, row) = (Cluster::start(2), |id| (id, scattered_at(id)));
    let rows =
        (0..COUNT).map(row).map(|(id, [x, y])| format!("{id},{x},{y},secret {id},{},{id}.5,2024-01-01\n", id % 100));
    cluster.file("a.csv", "id,lon,lat,note,kind,size,day\n".to_string() + &rows.collect::<String>());
    cluster.ok(&["load", "a", "a.csv", "--id", "id", "--index", "kind", "--index", "note"]);
    cluster
}

fn ok(cluster: &Cluster, line: &str) -> String {
    cluster.ok(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn a_dropped_field_is_gone_from_every_answer_and_its_name_can_be_used_again() {
    let mut cluster = loaded();
    cluster.file("recent.geojsonl", r#"{"type":"Feature","id":-1,"geometry":{"type":"Point","coordinates":[0,0]},"properties":{"size":-0.5,"note":"secret","kind":99,"id":-1,"day":null}}"#);
    ok(&cluster, "load a recent.geojsonl");
    ok(&cluster, "alter a --rename b --drop-field note --rename-field kind=size --rename-field size=note --time day");
    cluster.fails(&["query", "a"], "no collection");

    let check = |cluster: &Cluster| {
        let expected = |id: i64| json!({"id": id, "size": id.rem_euclid(100), "note": id as f64 + 0.5, "day": (id >= 0).then_some("2024-01-01")});
        for (line, count) in [
            ("query b", COUNT as usize + 1),
            ("query b --where size=99", 201),
            ("query b --near 0,0 --k 30", 30),
            ("query b --order-by note --limit 3", 3),
            ("get b 7 -1", 2),
            ("get b 7 -1 --versions", 2),
        ] {
            let found = json_lines(&ok(cluster, line));
            assert!(
                found.iter().all(|own| own["properties"] == expected(own["id"].as_i64().unwrap())),
                "{line}: {}",
                found[0]
            );
            assert_eq!(found.len(), count, "{line}");
        }
        assert_eq!(
            json_lines(&ok(cluster, "query b --where id=7 --properties note"))[0]["properties"],
            json!({"note": 7.5})
        );
        assert_eq!(
            ok(cluster, "aggregate b --where id<2 --by size --sum note"),
            "size\tcount\tsum_note\n0\t1\t0.5\n1\t1\t1.5\n99\t1\t-0.5\n"
        );
        assert_eq!(strings(&cluster.json(&["query", "b", "--where", "size = 7", "--explain"])["indexes"]), ["size"]);
        let listed = cluster.json(&["collections", "b"]);
        assert_eq!((&listed["indexes"], &listed["time"]), (&json!(["day", "size"]), &json!("day")));
    };
    check(&cluster);
    ok(&cluster, "update b 7 --add note=0");
    ok(&cluster, "query b --where id<500 --output some.geojsonl");
    ok(&cluster, "load b some.geojsonl");
    cluster.add_nodes(1);
    cluster.settle();
    check(&cluster);
    ok(&cluster, "backup saved");
    ok(&cluster, "drop b");
    ok(&cluster, "restore saved");
    check(&cluster);

    ok(&cluster, "alter b --drop-field note --drop-field day");
    cluster.file("more.csv", "id,lon,lat,note\n8,1,1,new\n");
    ok(&cluster, "load b more.csv");
    assert_eq!(
        ok(&cluster, "get b 7 8 --format csv").lines().map(|line| line.rsplit_once(',').unwrap().0).collect::<Vec<_>>(),
        ["_id,id,size,note", "7,7,7,", r#"8,8,,"new""#]
    );
}

#[test]
fn a_client_with_an_old_map_goes_by_the_new_names() {
    let cluster = loaded();
    let ([writer, reader, getter], mut writes) = ([(); 3].map(|()| cluster.client()), Writes::default());
    writes.put(-1, &point(1.0, 1.0), [("size", Value::Float(2.5)), ("note", Value::Text("new".into()))]).unwrap();
    ok(&cluster, "alter a --drop-field note");
    cluster.runtime.block_on(writer.write("a", &writes)).unwrap();
    assert_eq!(json_lines(&ok(&cluster, "get a -1"))[0]["properties"], json!({"size": 2.5, "note": "new"}));

    ok(&cluster, "alter a --rename old");
    ok(&cluster, "create a");
    cluster.runtime.block_on(writer.write("a", &writes)).unwrap();
    assert_eq!(cluster.runtime.block_on(reader.count(&Query::new("a"))).unwrap().features, 1);
    assert!(cluster.runtime.block_on(getter.get("a", &[7.into()])).unwrap().is_empty());
}

#[test]
fn an_alteration_that_cannot_be_changes_nothing() {
    let cluster = loaded();
    ok(&cluster, "create taken");
    let before = cluster.json(&["collections", "a"]);
    for (change, error) in [
        (["--rename", "taken"], "already a collection"),
        (["--rename-field", "size=kind"], "already has a field \"kind\""),
        (["--rename-field", "size="], "must have 1 to"),
        (["--drop-field", "none"], "has no field \"none\""),
    ] {
        cluster.fails(&[&["alter", "a", "--drop-field", "note"], &change[..]].concat(), error);
    }
    assert_eq!(cluster.json(&["collections", "a"]), before);
    assert_eq!(cluster.run(&["alter", "a"]).status.code(), Some(2));
}
