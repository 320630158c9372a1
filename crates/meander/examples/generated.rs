//! `generated ADDRESS COLLECTION WINDOWS` times windows as a generated tonic client asks for them: over a channel with
//! the default settings, from one node, with prost decoding every feature.

use std::time::Instant;

use anyhow::Context;
use meander_geometry::Rect;
use meander_wire::{Method, v1};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

/// As in `meander bench`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
const WARM_UP: usize = 10;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, collection, windows] = &arguments[..] else {
        anyhow::bail!("usage: generated ADDRESS COLLECTION WINDOWS")
    };
    let mut client = tonic::client::Grpc::new(Channel::from_shared(format!("http://{address}"))?.connect().await?);
    let (windows, mut times, mut features) = (std::fs::read_to_string(windows)?, Vec::new(), 0);
    for (at, line) in windows.lines().take(WARM_UP).chain(windows.lines()).enumerate() {
        let Rect { west, south, east, north } = Rect::parse(line).context("a line is not a window")?;
        let spatial = Some(v1::selection::Spatial::Bbox(v1::Rect { west, south, east, north }));
        let selection = Some(v1::Selection { spatial, ..Default::default() });
        let request = v1::QueryRequest { collection: collection.clone(), selection, ..Default::default() };
        let (sent, path, mut count) = (Instant::now(), PathAndQuery::from_static(v1::QueryRequest::PATH), 0);
        client.ready().await?;
        let codec = tonic_prost::ProstCodec::<_, v1::QueryResponse>::default();
        let mut replies = client.server_streaming(tonic::Request::new(request), path, codec).await?.into_inner();
        while let Some(reply) = replies.message().await? {
            count += reply.features.len();
        }
        if at >= WARM_UP {
            times.push(sent.elapsed());
            features += count;
        }
    }
    times.sort();
    let median = times.get(times.len() / 2).context("there are too few windows")?;
    println!("{{\"p50_ms\": {}, \"features\": {features}}}", median.as_secs_f64() * 1000.0);
    Ok(())
}
