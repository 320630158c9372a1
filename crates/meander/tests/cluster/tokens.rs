//! Named tokens, the logs of acts and refusals, and running queries.

use std::process::{Child, Stdio};

use serde_json::{Value, json};

use crate::support::{Cluster, files, json_lines, scattered, text, wait_until};

const ENDLESS: &str =
    "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 10000000) b WHERE a + b < 0";

fn add(cluster: &Cluster, name: &str, role: &str, collections: &[&str]) -> String {
    let listed = collections.iter().flat_map(|name| ["--collection", name]);
    let printed = cluster.ok(&Vec::from_iter(["token", "add", name, "--role", role].into_iter().chain(listed)));
    assert_eq!(printed.lines().count(), 1);
    printed.trim().into()
}

fn by<'a>(token: &'a str, arguments: &[&'a str]) -> Vec<&'a str> {
    [arguments, &["--token", token]].concat()
}

fn start(cluster: &Cluster, token: &str, arguments: &[&str]) -> Child {
    cluster.command(&by(token, arguments)).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn logged(cluster: &Cluster, message: &str, token: &str) -> Vec<Value> {
    let lines = cluster.names().into_iter().flat_map(|name| json_lines(&cluster.log(&name)));
    lines.filter(|line| line["message"] == message && line["token"] == token).collect()
}

#[test]
fn a_team_does_all_its_work_within_its_list_and_its_token_outlasts_restarts() {
    let mut cluster = Cluster::secured(2);
    cluster.file("a.csv", scattered(3000));
    cluster.ok(&["load", "other", "a.csv", "--id", "id"]);
    cluster.ok(&["backup", "all"]);
    let (team, reader) = (add(&cluster, "team", "write", &["a", "b", "c"]), add(&cluster, "reader", "read", &[]));
    cluster.fails(&["token", "add", "team", "--role", "read"], "already a token");
    cluster.fails(&by(&team, &["token", "list"]), "the admin role");

    cluster.ok(&by(&team, &["load", "a", "a.csv", "--id", "id", "--replicas", "2"]));
    cluster.ok(&by(&team, &["load", "a", "a.csv"]));
    cluster.ok(&by(&team, &["load", "b", "a.csv", "--beside", "a"]));
    cluster.ok(&by(&team, &["index", "add", "a", "id"]));
    cluster.ok(&by(&team, &["delete", "a", "7"]));
    cluster.ok(&by(&team, &["sql", "CREATE TABLE c (id serial PRIMARY KEY, n int); INSERT INTO c (n) VALUES (1)"]));
    assert_eq!(cluster.ok(&by(&team, &["join", "a", "b", "--count"])), "2999\n");
    cluster.ok(&by(&team, &["backup", "own"]));
    assert_eq!(cluster.json(&by(&team, &["restore", "own", "--replace"]))["collections"], 3);
    for outside in [&["restore", "all"][..], &["load", "other", "a.csv", "--replace"], &["alter", "b", "--rename", "d"]]
    {
        cluster.fails(&by(&team, outside), "may not name a collection");
    }
    cluster.fails(&by(&team, &["query", "other"]), "there is no collection");
    cluster.fails(&by(&reader, &["drop", "other"]), "the write role");

    // A client that is connected already sees a collection come into its list, and leave it.
    let options = meander_client::Options::default().token(&team).tls_ca(cluster.variable("MEANDER_TLS_CA").unwrap());
    let client = cluster.runtime.block_on(meander_client::Client::connect(&[cluster.address("n1")], options)).unwrap();
    let count = || cluster.runtime.block_on(client.count(&meander_client::Query::new("c"))).map(|own| own.features);
    cluster.ok(&["drop", "c"]);
    assert!(count().is_err());
    cluster.ok(&["alter", "other", "--rename", "c"]);
    assert_eq!(count().unwrap(), 3000);
    cluster.ok(&["alter", "c", "--rename", "other"]);
    assert_eq!(count().unwrap_err().kind(), meander_client::ErrorKind::NotFound);

    let acts = Vec::from_iter(logged(&cluster, "audit", "team").iter().map(|line| line["act"].clone()));
    assert!(["Load", "AddIndex", "LoadReplacing"].iter().all(|act| acts.contains(&json!(act))), "{acts:?}");
    assert!(
        logged(&cluster, "audit", "--token").iter().any(|line| line["act"] == "AddToken" && line["outcome"] == "done")
    );
    assert!(logged(&cluster, "refused", "reader")[0]["reason"].as_str().unwrap().contains("write role"));

    cluster.names().iter().for_each(|name| cluster.kill(name));
    cluster.names().iter().for_each(|name| cluster.restart(name));
    assert_eq!(cluster.ok(&by(&team, &["query", "a", "--count"])), "2999\n");
    let listed = cluster.json(&["token", "list"]);
    assert_eq!(
        [&listed[0]["name"], &listed[0]["role"], &listed[1]["collections"]],
        [&json!("reader"), &json!("read"), &json!(["a", "b", "c"])]
    );
    let has_secret = |file| String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).contains(&team[4..]);
    assert_eq!(files(&cluster.path("")).into_iter().find(|file| has_secret(file.clone())), None);
}

#[test]
fn dropping_a_token_ends_its_streams_and_no_others() {
    let cluster = Cluster::secured(2);
    cluster.ok(&["create", "fleet", "--keep-changes", "1h"]);
    let (gone, kept) = (add(&cluster, "gone", "read", &["fleet"]), add(&cluster, "kept", "read", &[]));
    let [watch, mut other] = [&gone, &kept].map(|token| start(&cluster, token, &["watch", "fleet"]));
    let statement = start(&cluster, &gone, &["sql", ENDLESS]);
    wait_until("all three run", || {
        let queries = cluster.json(&["queries"]);
        let has = |token: &str, text: &str| {
            queries.as_array().unwrap().iter().any(|own| own["token"] == token && own["text"] == text)
        };
        has("gone", "fleet") && has("kept", "fleet") && has("gone", ENDLESS)
    });
    cluster.ok(&["token", "drop", "gone"]);
    for ended in [watch, statement].map(|own| own.wait_with_output().unwrap()) {
        assert!(!ended.status.success() && text(&ended.stderr).contains("token"), "{ended:?}");
    }
    for daemon in cluster.names() {
        cluster.fails(&by(&gone, &["status", "--cluster", cluster.address(&daemon)]), "does not accept this token");
    }
    cluster.fails(&["token", "drop", "gone"], "there is no token");
    assert!(other.try_wait().unwrap().is_none());
    other.kill().unwrap();
    other.wait().unwrap();
}

#[test]
fn a_query_is_listed_and_cancelled_by_its_own_token_or_an_operator_and_logged_as_slow() {
    let cluster = Cluster::secured(2);
    cluster.set("queries.slow", "1ms");
    let (own, stranger) = (add(&cluster, "own", "read", &[]), add(&cluster, "stranger", "admin", &["a"]));
    for canceller in [own.as_str(), "admin-secret"] {
        let statement = start(&cluster, &own, &["sql", ENDLESS]);
        let listed = || cluster.json(&by(canceller, &["queries"]))[0].clone();
        wait_until("it runs", || listed()["text"] == ENDLESS);
        let id = listed()["id"].as_str().unwrap().to_string();
        assert_eq!(cluster.json(&by(&stranger, &["queries"])), json!([]));
        cluster.fails(&by(&stranger, &["queries", "cancel", &id]), "no query");
        cluster.fails(&by("read-secret", &["queries", "cancel", &id]), "no query");
        cluster.ok(&by(canceller, &["queries", "cancel", &id]));
        assert!(text(&statement.wait_with_output().unwrap().stderr).contains("cancelled"));
        let is_logged = |line: &Value| line["request"] == id.as_str() && line["text"] == ENDLESS;
        wait_until("it is logged", || logged(&cluster, "slow query", "own").iter().any(is_logged));
    }
}

#[test]
fn a_cluster_that_asks_for_no_token_makes_none() {
    Cluster::start(1).fails(&["token", "add", "team", "--role", "read"], "start every daemon with --token");
}
