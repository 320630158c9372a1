//! Messages as bytes, and a stream of them as a type.

use std::marker::PhantomData;

use bytes::{Buf, BufMut, Bytes};
use meander_catalog::ClusterError;
use meander_wire::{Packet, Payload, Role};
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Status, Streaming};

use crate::status;

#[derive(Clone, Copy)]
pub(crate) struct Raw;

impl Codec for Raw {
    type Encode = Packet;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Packet;
    type Error = Status;

    fn encode(&mut self, packet: Packet, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.reserve(packet.head.len() + packet.tail.len());
        out.put_slice(&packet.head);
        out.put_slice(&packet.tail);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}

/// The messages that the other side sends. Dropping it cancels the call.
pub struct Inbound<T> {
    messages: Streaming<Bytes>,
    payload: PhantomData<fn() -> T>,
    /// That of the caller, if these are requests.
    pub role: Role,
}

impl<T: Payload> Inbound<T> {
    pub(crate) fn new(messages: Streaming<Bytes>) -> Self {
        Self { messages, payload: PhantomData, role: Role::Read }
    }

    pub(crate) fn with_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    pub async fn next(&mut self) -> Result<Option<T>, ClusterError> {
        self.messages.message().await.map_err(status::to_error)?.map(T::from_bytes).transpose()
    }

    /// The one message of a call that has only one.
    pub async fn only(mut self) -> Result<T, ClusterError> {
        let message =
            self.next().await?.ok_or_else(|| ClusterError::unavailable("the call ended without its message"))?;
        // Reading on to the end spares the connection a reset.
        self.next().await?;
        Ok(message)
    }
}
