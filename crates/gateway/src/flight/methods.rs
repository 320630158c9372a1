//! Flight's methods and messages, as the rpc crate serves them.

use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use meander_catalog::ClusterError;
use meander_wire::{BULK, Needs, Packet, Payload, Scoped, methods};
use prost::Message;

/// One of Flight's messages. `METHOD` tells apart the methods that take the same one.
pub struct Flight<T, const METHOD: u8 = 0>(pub T);

impl<T: Message + Default + 'static, const METHOD: u8> Payload for Flight<T, METHOD> {
    fn to_packet(&self) -> Result<Packet, ClusterError> {
        Ok(Packet { head: self.0.encode_to_vec(), tail: Bytes::new() })
    }

    fn from_bytes(bytes: Bytes) -> Result<Self, ClusterError> {
        T::decode(bytes).map(Self).map_err(ClusterError::invalid)
    }
}

/// The part of a request that says what it is for.
pub trait Titled {
    fn title(&self) -> Option<&[u8]> {
        None
    }
}

impl Titled for Criteria {}
impl Titled for Empty {}

impl Titled for FlightDescriptor {
    fn title(&self) -> Option<&[u8]> {
        Some(self.path.first().map_or(&self.cmd[..], String::as_bytes))
    }
}

impl Titled for FlightData {
    fn title(&self) -> Option<&[u8]> {
        self.flight_descriptor.as_ref()?.title()
    }
}

impl Titled for Ticket {
    fn title(&self) -> Option<&[u8]> {
        Some(&self.ticket)
    }
}

/// Its body may hold a secret.
impl Titled for Action {
    fn title(&self) -> Option<&[u8]> {
        Some(self.r#type.as_bytes())
    }
}

impl<T: Titled, const METHOD: u8> Scoped for Flight<T, METHOD> {
    fn needs(&self) -> Needs<'_> {
        Needs::Nothing
    }

    fn text(&self) -> Option<String> {
        self.0.title().map(|title| String::from_utf8_lossy(&title[..title.len().min(Needs::TEXT_LETTERS)]).into())
    }
}

// Flight SQL reads through DoPut and DoAction too, so those two check for the write role themselves.
methods!("arrow.flight.protocol.FlightService" {
    ListFlights(Flight<Criteria>) -> Flight<FlightInfo>: Read;
    GetFlightInfo(Flight<FlightDescriptor>) -> Flight<FlightInfo>: Read;
    GetSchema(Flight<FlightDescriptor, 1>) -> Flight<SchemaResult>: Read;
    DoGet(Flight<Ticket>) -> Flight<FlightData>: Read;
    DoPut(Flight<FlightData>) -> Flight<PutResult>: Read, BULK;
    DoExchange(Flight<FlightData, 1>) -> Flight<FlightData>: Read;
    ListActions(Flight<Empty>) -> Flight<ActionType>: Read;
    DoAction(Flight<Action>) -> Flight<arrow_flight::Result>: Read;
});
