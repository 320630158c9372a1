//! A hook's receiver, on the operator's machine. It refuses some calls, and must get every change, each id's in order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use meander_router::{Router, Start, Watch};
use meander_runtime::net::{Listener, Socket};
use meander_wire::v1::SetSettingRequest;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::determinism::{chance, elapsed};
use crate::network::{PORT, address};

/// Each id's versions, in the order in which they first came.
type Versions = BTreeMap<String, Vec<String>>;

#[derive(Default)]
pub struct Receiver(Arc<Mutex<Versions>>);

impl Receiver {
    pub async fn add(&self, router: &Router, collection: &str) {
        let (listener, taken) = (Listener::bind(([0, 0, 0, 0], PORT).into()).await.unwrap(), self.0.clone());
        meander_runtime::spawn(async move {
            while let Ok(incoming) = listener.accept().await {
                meander_runtime::spawn(serve(incoming.into_socket().unwrap(), taken.clone()));
            }
        });
        router
            .cluster()
            .call_leader(&SetSettingRequest { key: "hooks.allow".into(), value: "operator".into() })
            .await
            .unwrap();
        router.add_hook("all", &Watch::new(collection), &format!("http://{}/", address("operator"))).await.unwrap();
    }

    /// The hook is as old as the log.
    pub async fn check(&self, router: &Router, collection: &str) {
        let (mut changes, mut expected) =
            (router.watch(&Watch::new(collection).from(Start::Oldest).until_now(true)).await.unwrap(), Versions::new());
        while let Some(batch) = changes.next().await.unwrap() {
            batch
                .iter()
                .map(Result::unwrap)
                .for_each(|own| expected.entry(own.id().to_string()).or_default().push(own.version()));
        }
        let deadline = elapsed() + Duration::from_secs(120);
        while *self.0.lock() != expected {
            assert!(elapsed() < deadline, "the hook has not had every change in order: {:?}", router.hooks().await);
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}

async fn serve(socket: Box<dyn Socket>, taken: Arc<Mutex<Versions>>) -> std::io::Result<()> {
    let (mut socket, mut line, mut length) = (BufReader::new(socket), String::new(), 0);
    while socket.read_line(&mut line).await? > 0 {
        length = line.strip_prefix("content-length: ").map_or(length, |number| number.trim().parse().unwrap());
        if std::mem::take(&mut line) != "\r\n" {
            continue;
        }
        let (mut body, is_taken) = (vec![0; length], chance(0.7));
        socket.read_exact(&mut body).await?;
        for change in serde_json::from_slice::<Vec<Value>>(&body).unwrap().iter().filter(|_| is_taken) {
            let (mut taken, version) = (taken.lock(), change["version"].as_str().unwrap().to_string());
            let versions = taken.entry(change["id"].to_string()).or_default();
            versions.extend((!versions.contains(&version)).then_some(version));
        }
        let status = if is_taken { 204 } else { 503 };
        socket.write_all(format!("HTTP/1.1 {status} \r\ncontent-length: 0\r\n\r\n").as_bytes()).await?;
    }
    Ok(())
}
