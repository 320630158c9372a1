//! Indexes and orders, from the command line.

use serde_json::{Value, json};

use crate::support::{Cluster, json_lines, scattered_at, strings, text, wait_until};

const RIDES: u32 = 30_000;

fn fare(id: u32) -> Option<u32> {
    (!id.is_multiple_of(11)).then_some(id * 7 % 500)
}

/// One a minute through January, and 300 customers.
fn rides(ids: impl Iterator<Item = u32>) -> String {
    let row = |id: u32| {
        let ([lon, lat], fare) = (scattered_at(id), fare(id).map(|fare| format!("{fare}.5")).unwrap_or_default());
        let at = format!("2024-01-{:02}T{:02}:{:02}:00Z", id / 1440 + 1, id / 60 % 24, id % 60);
        format!("{id},{lon},{lat},{},{at},{fare}\n", id % 300)
    };
    "id,lon,lat,customer,at,fare\n".to_string() + &ids.map(row).collect::<String>()
}

fn loaded(nodes: usize, flags: &[&str]) -> Cluster {
    let cluster = Cluster::start(nodes);
    cluster.file("rides.csv", rides(0..RIDES));
    cluster.ok(&[&["load", "rides", "rides.csv", "--id", "id"], flags].concat());
    cluster
}

/// The features found, the features examined, and the indexes used.
fn plan(cluster: &Cluster, flags: &[&str]) -> (u64, u64, String) {
    let plan = cluster.json(&[&["query", "rides", "--explain"], flags].concat());
    let examined = plan["nodes"].as_array().unwrap().iter().map(|node| node["examined"].as_u64().unwrap()).sum();
    (plan["features"].as_u64().unwrap(), examined, strings(&plan["indexes"]).join(","))
}

fn listed(cluster: &Cluster) -> Vec<String> {
    let mut indexes: Vec<Value> = Vec::new();
    // Recent writes need no index, and `balance wait` gives their compaction only a few seconds.
    wait_until("every index is in files", || {
        indexes = serde_json::from_value(cluster.json(&["index", "list", "rides"])).unwrap();
        assert!(indexes.iter().all(|index| index["ready"] == true), "{indexes:?}");
        indexes.iter().all(|index| index["bytes"].as_u64() > Some(0))
    });
    indexes.iter().map(|index| index["property"].as_str().unwrap().into()).collect()
}

#[test]
fn an_index_survives_writes_kills_moves_a_replace_and_a_restore() {
    let mut cluster = loaded(2, &["--time", "at", "--replicas", "2"]);
    let (customer, hour) =
        (["--where", "customer = 7"], ["--where", "T_INTERSECTS(at, INTERVAL('2024-01-02', '2024-01-02T00:59:00Z'))"]);
    assert_eq!(
        (plan(&cluster, &hour), plan(&cluster, &customer)),
        ((60, 60, "at".into()), (100, 30_000, String::new()))
    );

    let adding = cluster.command(&["index", "add", "rides", "customer"]).stderr(std::process::Stdio::null()).spawn();
    wait_until("the index has been asked for", || {
        cluster.json(&["collections", "rides"])["indexes"] == json!(["at", "customer"])
    });
    cluster.kill("n1");
    cluster.restart("n1");
    assert!(adding.unwrap().wait().unwrap().success());
    cluster.file("more.csv", rides(RIDES..RIDES + 600));
    cluster.ok(&["load", "rides", "more.csv"]);
    cluster.ok(&["delete", "rides", "7"]);
    cluster.add_nodes(1);
    cluster.ok(&["drain", "n2"]);
    cluster.settle();
    let is_indexed = |cluster: &Cluster, count| {
        let (found, examined, indexes) = plan(cluster, &customer);
        assert!(found == count && examined < 200 && indexes == "customer", "{found} {examined} {indexes}");
        assert_eq!(
            (listed(cluster), &cluster.json(&["collections", "rides"])["time"]),
            (vec!["at".into(), "customer".into()], &json!("at"))
        );
    };
    is_indexed(&cluster, 101);
    assert_eq!(plan(&cluster, &["--where", "customer > 7"]).2, "");
    assert_eq!(plan(&cluster, &["--where", "customer = 8 OR at < DATE('2024-01-01') OR at IS NULL"]).2, "at,customer");

    cluster.ok(&["backup", "saved"]);
    let other = Cluster::start(1);
    other.ok(&["restore", cluster.path("saved").to_str().unwrap()]);
    is_indexed(&other, 101);
    cluster.ok(&["load", "rides", "rides.csv", "--replace"]);
    is_indexed(&cluster, 100);

    cluster.ok(&["index", "drop", "rides", "customer"]);
    cluster.settle();
    assert_eq!((plan(&cluster, &customer).2, listed(&cluster)), (String::new(), vec!["at".into()]));
}

#[test]
fn an_index_that_cannot_be_is_refused_and_one_may_come_before_its_property() {
    let cluster = loaded(1, &[]);
    cluster.fails(&["index", "add", "rides", "custmer"], "did you mean \"customer\"");
    cluster.fails(&["index", "drop", "rides", "fare"], "has no index of \"fare\"");
    cluster.fails(&["load", "other", "rides.csv", "--index", "fair"], "did you mean \"fare\"");
    cluster.fails(&["load", "rides", "rides.csv", "--time", "fare"], "cannot be the collection's time");
    cluster.ok(&["create", "timed", "--time", "fare"]);
    for flags in [&[][..], &["--replace"]] {
        cluster
            .fails(&[&["load", "timed", "rides.csv", "--id", "id"], flags].concat(), "cannot be the collection's time");
    }
    cluster.ok(&["drop", "rides"]);
    cluster.ok(&["create", "rides", "--index", "customer"]);
    cluster.ok(&["load", "rides", "rides.csv", "--id", "id", "--index", "fare"]);
    cluster.settle();
    assert_eq!(listed(&cluster), ["customer", "fare"]);
    assert_eq!(
        plan(&cluster, &["--where", "customer = 7", "--bbox", "-180,-90,180,90"]),
        (100, 100, "customer".into())
    );

    cluster.file("filters.txt", "customer = 7\n-180,-90,180,90\tcustomer IN (8, 9)\n");
    cluster.file("ids.txt", "7\nnone\n8\n");
    assert_eq!(cluster.json(&["bench", "rides", "--filters", "filters.txt"])["features"], 300);
    assert_eq!(cluster.json(&["bench", "rides", "--ids", "ids.txt"])["features"], 2);
    assert_eq!(cluster.json(&["bench", "rides", "--upserts", "25", "--batch", "10"])["queries"], 3);
}

#[test]
fn an_order_puts_nulls_last_breaks_ties_by_id_and_can_be_paged() {
    let cluster = loaded(3, &["--index", "at"]);
    let ids = |text: &str| text.lines().map(|id| id.parse().unwrap()).collect::<Vec<u32>>();
    let ordered =
        |flags: &[&str]| ids(&cluster.ok(&[&["query", "rides", "--format", "ids", "--order-by"], flags].concat()));
    let mut expected: Vec<u32> = (0..RIDES).collect();
    expected.sort_by_key(|id| std::cmp::Reverse(fare(*id)));
    assert!(ordered(&["fare:desc"]) == expected);
    assert_eq!(ordered(&["fare:desc", "--limit", "70", "--properties", ""]), expected[..70]);
    assert_eq!(ordered(&["at:desc", "--limit", "3"]), [RIDES - 1, RIDES - 2, RIDES - 3]);
    assert_eq!(plan(&cluster, &["--order-by", "at:desc", "--limit", "3"]).2, "at");

    expected.retain(|id| id % 300 < 2);
    expected.sort_by_key(|id| (id % 300, fare(*id).is_none(), fare(*id), *id));
    let page = [
        "query",
        "rides",
        "--format",
        "ids",
        "--where",
        "customer < 2",
        "--order-by",
        "customer,fare",
        "--page-size",
        "45",
    ];
    let (mut found, mut output) = (Vec::new(), cluster.run(&page));
    while let Some((_, cursor)) = text(&output.stderr).trim().split_once("--cursor ") {
        found.extend(ids(&text(&output.stdout)));
        output = cluster.run(&[&page[..], &["--cursor", cursor]].concat());
    }
    assert_eq!([found, ids(&text(&output.stdout))].concat(), expected);

    let near =
        json_lines(&cluster.ok(&["query", "rides", "--near", "0,0", "--radius", "900000", "--order-by", "id:desc"]));
    assert!(near.len() > 10 && near.is_sorted_by_key(|feature| -feature["id"].as_i64().unwrap()));
    cluster.fails(&["query", "rides", "--order-by", "fair"], "did you mean \"fare\"");
    let fares: Vec<f64> = (0..RIDES).step_by(300).filter_map(fare).map(|fare| f64::from(fare) + 0.5).collect();
    let average = cluster.json(&["aggregate", "rides", "--where", "customer = 0", "--avg", "fare"]);
    assert_eq!(average, json!([{"count": 100, "avg_fare": fares.iter().sum::<f64>() / fares.len() as f64}]));
}
