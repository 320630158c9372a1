//! The demo's short examples: a window, a SQL statement and a geofence.

use std::time::{Duration, Instant};

use anyhow::Context;
use meander_client::{Client, NewCollection, Query, Rect, SqlEvent, Watch, Writes, ZoneEvent, wkt};

use super::COLLECTION;
use crate::output::{self, counted};

const OF_PLACES: &str = "SELECT count(*), sum(population) FROM demo WHERE ST_Y(geometry) > 50";
const OF_ANY_FILE: &str = "SELECT count(*), sum(ST_NPoints(geometry)) FROM demo";

pub async fn window(client: &Client, window: Rect) -> anyhow::Result<String> {
    let window = Rect::parse(&window.to_array().map(|edge| format!("{edge:.2}")).join(",")).unwrap_or(window);
    let (began, mut found) = (Instant::now(), 0);
    let mut features = client.query(&Query::new(COLLECTION).window(window)).await?;
    while let Some(batch) = features.next().await? {
        found += batch.len() as u64;
    }
    let (ms, nodes) = (began.elapsed().as_secs_f64() * 1000.0, features.contributions().len() as u64);
    let edges = window.to_array().map(|edge| edge.to_string()).join(",");
    let (found, nodes) = (counted(found, "feature"), counted(nodes, "node"));
    Ok(format!("   meander query {COLLECTION} --bbox {edges}\n   → {found} from {nodes}, in {ms:.1} ms"))
}

pub async fn sql(client: &Client, has_places: bool) -> anyhow::Result<String> {
    let statement = if has_places { OF_PLACES } else { OF_ANY_FILE };
    let (mut results, mut cells) = (client.sql(statement, &[]).await?, Vec::new());
    while let Some(event) = results.next().await? {
        if let SqlEvent::Rows(rows) = event {
            cells.extend(rows.into_iter().flatten().map(|value| output::cell(&output::to_json(value)).into_owned()));
        }
    }
    Ok(format!("   meander sql \"{statement}\"\n   → {}", cells.join(", ")))
}

/// Drives a van through a zone, in two collections that are dropped again.
pub async fn geofence(client: &Client) -> anyhow::Result<String> {
    let put = async |collection: &str, id: &str, shape: &str| {
        let mut writes = Writes::default();
        writes.put(id, &wkt::parse(shape)?.bytes, [])?;
        anyhow::Ok(client.write(collection, &writes).await?)
    };
    let mut with_feed = NewCollection::default();
    with_feed.keep_changes = Some(Duration::from_secs(600));
    client.create_collection("vans", with_feed).await?;
    client.create_collection("zones", NewCollection::default()).await?;
    put("zones", "the depot", "POLYGON ((7 46, 8 46, 8 47, 7 47, 7 46))").await?;
    let (mut changes, mut events) = (client.watch(&Watch::new("vans").zones("zones")).await?, Vec::new());
    for place in ["POINT (6.5 46.5)", "POINT (7.5 46.5)", "POINT (8.5 46.5)"] {
        put("vans", "van 1", place).await?;
    }
    while events.len() < 2 {
        for change in changes.next().await?.context("the feed ended")?.iter() {
            let change = change?;
            events.extend(change.event().map(|event| match event {
                ZoneEvent::Enter(zone) => format!("{} entered {zone}", change.id()),
                ZoneEvent::Exit(zone) => format!("{} left {zone}", change.id()),
            }));
        }
    }
    drop(changes);
    for name in ["vans", "zones"] {
        client.drop_collection(name).await?;
    }
    Ok(format!("   meander watch vans --zones zones\n   → {}", events.join(", then ")))
}
