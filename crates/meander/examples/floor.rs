//! The floor that gRPC sets: `floor BYTES CALLS` times calls to a second process that only streams bytes it holds.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use futures::stream;
use meander_rpc::{Access, Peers, Ports, Routes};
use meander_wire::{Method, Packet, Payload, Role};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// As in a node's answers.
const CHUNK_BYTES: usize = 256 << 10;

struct Pour;

impl Payload for Pour {
    fn to_packet(&self) -> Result<Packet, meander_catalog::ClusterError> {
        Ok(Packet::default())
    }

    fn from_bytes(_: bytes::Bytes) -> Result<Self, meander_catalog::ClusterError> {
        Ok(Self)
    }
}

meander_wire::scopes!(Pour => |_| meander_wire::Needs::Nothing);

impl Method for Pour {
    /// Named as a router's call, since public ones are handed over in smaller pieces.
    const PATH: &'static str = "/meander.routing.Floor/Pour";
    const ROLE: Role = Role::Read;
    type Reply = Packet;
}

#[tokio::main]
async fn serve(bytes: usize) -> anyhow::Result<()> {
    let held = bytes::Bytes::from(vec![1; bytes]);
    let mut routes = Routes::default();
    routes.stream(&Arc::new(held), |held: Arc<bytes::Bytes>, Pour| async move {
        let bytes = held.len();
        let chunk = move |start: usize| Packet::from_bytes(held.slice(start..bytes.min(start + CHUNK_BYTES)));
        Ok(stream::iter((0..bytes).step_by(CHUNK_BYTES).map(chunk)))
    });
    let listener = Ports { listen: "127.0.0.1:0".into(), ..Ports::default() }.bind().await?;
    println!("{}", listener.address);
    Ok(listener.serve(routes, std::future::pending()).await?)
}

#[tokio::main(flavor = "current_thread")]
async fn median_ms(address: &str, calls: usize) -> anyhow::Result<f64> {
    let (peers, mut times) = (Peers::new(Access::default()), Vec::new());
    for _ in 0..calls + calls.min(10) {
        let sent = Instant::now();
        let mut replies = peers.open(address, &Pour).await?;
        while replies.next().await?.is_some() {}
        times.push(sent.elapsed());
    }
    let times = &mut times[calls.min(10)..];
    times.sort();
    Ok(times.get(calls / 2).context("there were no calls")?.as_secs_f64() * 1000.0)
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [bytes, calls] = &arguments[..] else { anyhow::bail!("usage: floor BYTES CALLS") };
    if calls == "serve" {
        return serve(bytes.parse()?);
    }
    let calls = calls.parse()?;
    let mut server = Command::new(std::env::current_exe()?).args([bytes, "serve"]).stdout(Stdio::piped()).spawn()?;
    let address = server.stdout.take().and_then(|stdout| BufReader::new(stdout).lines().next()?.ok());
    let median = median_ms(&address.unwrap_or_default(), calls);
    server.kill().and_then(|()| server.wait())?;
    println!("{{\"p50_ms\": {}}}", median?);
    Ok(())
}
