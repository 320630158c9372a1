//! The windows on real data whose answers are known.

use meander_client::{Client, Query, Rect};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{Cluster, data, json_lines};

/// The checksum by which the known answers give a set of ids.
pub fn hash_of(mut ids: Vec<String>) -> String {
    ids.sort();
    format!("{:x}", ids.iter().fold(Sha256::new(), |hash, id| hash.chain_update(id).chain_update("\n")).finalize())
}

/// Checks each window's count and ids, and says how many there were. A collection is named as its file.
pub fn check_windows(cluster: &Cluster, client: &Client, windows: &[Value]) -> usize {
    let check = async |window: &Value| {
        let [west, south, east, north] = serde_json::from_value(window["bbox"].clone()).unwrap();
        let query = Query::new(window["file"].as_str().unwrap()).window(Rect::new(west, south, east, north));
        let (mut features, mut ids) = (client.query(&query).await.unwrap(), Vec::new());
        while let Some(batch) = features.next().await.unwrap() {
            ids.extend(batch.iter().map(|feature| format!("{}", feature.unwrap().id())));
        }
        assert_eq!(
            (Value::from(ids.len()), Value::from(hash_of(ids))),
            (window["count"].clone(), window["sha256"].clone()),
            "{window}"
        );
        assert_eq!(window["count"], client.count(&query).await.unwrap().features, "{window}");
    };
    windows.iter().map(|window| cluster.runtime.block_on(check(window))).count()
}

/// Two nodes with the real data, and the windows whose answers are known.
pub fn with_known_windows() -> Option<(Cluster, Vec<Value>)> {
    let answers = data("answers/windows.jsonl")?;
    let windows = json_lines(&std::fs::read_to_string(answers).unwrap());
    let cluster = Cluster::start(2);
    for sets in windows.chunk_by(|a, b| a["file"] == b["file"]) {
        let (file, id) = (sets[0]["file"].as_str().unwrap(), sets[0]["id"].as_str().unwrap());
        let path = data(&format!("real/{}", file.trim_start_matches("real/"))).unwrap();
        cluster.ok(&["load", file, path.to_str().unwrap(), "--id", id]);
    }
    Some((cluster, windows))
}
