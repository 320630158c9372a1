//! `DoExchange`: the change feed. Its messages have no batches, only JSON as their metadata.

use arrow_flight::FlightData;
use futures::{Stream, StreamExt};
use meander_catalog::ClusterError;
use meander_router::Router;
use meander_rpc::Inbound;
use meander_wire::{Packet, Payload};

use super::command::{Follow, parse};
use super::methods::Flight;
use crate::ChangeEncoder;

pub type Exchange = Flight<FlightData, 1>;

pub async fn follow(
    router: Router,
    mut requests: Inbound<Exchange>,
) -> Result<impl Stream<Item = Result<Packet, ClusterError>>, ClusterError> {
    let descriptor = requests.next().await?.and_then(|Flight(first)| first.flight_descriptor).unwrap_or_default();
    let changes = match parse(&descriptor.cmd)? {
        Follow::Watch(spec) => router.watch(&spec.watch()?).await?,
        Follow::History { collection, id } => router.history(&collection, id.id()).await?,
    };
    let mut encoder = ChangeEncoder::new(None);
    Ok(changes.into_stream().map(move |batch| {
        let batch = batch?;
        let mut json = format!(r#"{{"cursor":"{}","changes":"#, batch.cursor()).into_bytes();
        encoder.write_array(&batch, &mut json)?;
        json.push(b'}');
        Flight::<_>(FlightData { app_metadata: json.into(), ..FlightData::default() }).to_packet()
    }))
}
