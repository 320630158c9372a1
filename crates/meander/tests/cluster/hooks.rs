//! Hooks: who may add one, whom it may call, and what the operator sees of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::{Value, json};

use crate::changes::{put, summaries};
use crate::support::{Cluster, Receiver, text, wait_until};

#[test]
fn a_hook_calls_only_allowed_hosts_and_shows_why_it_lags() {
    let (cluster, status) = (Cluster::start(2), Arc::new(AtomicU16::new(302)));
    let answer = status.clone();
    let receiver = Receiver::start(move |_| answer.load(Ordering::SeqCst));
    let add = ["hook", "add", "fast", "fleet", &receiver.url, "--where", "speed > 50"];
    cluster.ok(&["create", "fleet"]);
    cluster.fails(&add, "hooks.allow");
    cluster.set("hooks.allow", "localhost, 127.0.0.1:1");
    cluster.fails(&add, "hooks.allow");
    cluster.set("hooks.allow", "localhost, 127.0.0.1");
    cluster.fails(&add, "does not keep its changes");
    cluster.ok(&["alter", "fleet", "--keep-changes", "1h"]);
    for url in ["ftp://127.0.0.1/", "127.0.0.1", "http://127.0.0.1@localhost/", "http://127.0.0.1:99999/"] {
        cluster.fails(&["hook", "add", "odd", "fleet", url], "the URL must be");
    }
    put(&cluster, "fleet", "before", [1.0, 1.0], 90);
    assert!(cluster.ok(&add).starts_with("whsec_"));
    cluster.fails(&add, "already a hook");
    cluster.fails(&["alter", "fleet", "--rename-field", "speed=pace"], r#"the hook "fast" uses "speed""#);
    cluster.ok(&["create", "zones"]);
    cluster.ok(&["hook", "add", "fenced", "fleet", &receiver.url, "--zones", "zones"]);
    cluster.fails(&["alter", "zones", "--rename", "fences"], r#"the hook "fenced" uses "zones""#);
    cluster.ok(&["hook", "drop", "fenced"]);
    cluster.ok(&["alter", "zones", "--rename", "fences"]);

    put(&cluster, "fleet", "slow", [1.0, 1.0], 10);
    put(&cluster, "fleet", "quick", [1.0, 1.0], 90);
    let hook = || cluster.json(&["hook", "list"])[0].clone();
    let fails_with = |words: &str| {
        let says = |hook: Value| {
            hook["last_error"].to_string().contains(words)
                && hook["failures"] != 0
                && hook["lag_seconds"].as_f64() > Some(0.0)
        };
        wait_until(&format!("the hook says {words:?}"), || says(hook()));
    };
    fails_with("answered 302");
    let metrics = text(&cluster.fetch(&format!("{}/metrics", cluster.url("n1")), &[]).1);
    assert!(
        metrics.contains(r#"meander_hook_lag_seconds{hook="fast"}"#)
            && metrics.contains(r#"error="127.0.0.1 answered 302 Found""#)
    );
    assert!(!metrics.contains("whsec_") && !hook().to_string().contains("whsec_"));

    cluster.set("hooks.allow", "");
    fails_with("hooks.allow");
    status.store(200, Ordering::SeqCst);
    assert_eq!(receiver.taken().len(), 0);
    cluster.set("hooks.allow", "127.0.0.1");
    wait_until("the hook has caught up", || hook()["failures"] == 0 && hook()["lag_seconds"] == 0.0);
    assert_eq!(summaries(&receiver.taken()), ["put quick"]);
    assert!(receiver.paths().iter().all(|path| path == "/in"));

    cluster.ok(&["load", "fleet", "one.csv", "--replace"]);
    fails_with("replaced or dropped");
    cluster.ok(&["hook", "drop", "fast"]);
    cluster.fails(&["hook", "drop", "fast"], "there is no hook");
    assert_eq!(cluster.json(&["hook", "list"]), json!([]));
}
