//! Writes three towns and finds those in a window: `cargo run --example window -- 127.0.0.1:7400`.

use meander_client::{Client, NewCollection, Options, Query, Rect, Value, Writes};

/// A point as WKB.
fn point(x: f64, y: f64) -> Vec<u8> {
    [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &y.to_le_bytes()].concat()
}

#[tokio::main]
async fn main() -> Result<(), meander_client::Error> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:7400".into());
    let client = Client::connect(&[address], Options::default()).await?;
    client.create_collection("example", NewCollection::default()).await?;

    let mut writes = Writes::default();
    for (id, name, x, y) in [(1, "Bern", 7.45, 46.95), (2, "Basel", 7.59, 47.56), (3, "Lima", -77.04, -12.05)] {
        writes.put(id, &point(x, y), [("name", Value::Text(name.into()))])?;
    }
    client.write("example", &writes).await?;

    let mut features = client.query(&Query::new("example").window(Rect::new(5.9, 45.8, 10.5, 47.8))).await?;
    while let Some(batch) = features.next().await? {
        for feature in batch.iter() {
            let feature = feature?;
            println!("{} {:?}", feature.id(), feature.properties().collect::<Result<Vec<_>, _>>()?);
        }
    }
    client.drop_collection("example").await
}
