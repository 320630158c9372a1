//! Messages as bytes, and a stream of them as a type.

use bytes::{Buf, BufMut, Bytes};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use meander_catalog::ClusterError;
use meander_wire::{Needs, Packet, Payload, Role, Scoped};
use parking_lot::Mutex;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Status, Streaming};

use crate::server::routes::CallContext;
use crate::server::running::Subject;
use crate::status;

/// No message between Meander's own processes is larger.
pub(crate) const MESSAGE_BYTES: usize = 1 << 30;
/// Up to this many bytes, a copy costs less than a frame of their own.
const COPIED_BYTES: usize = 4 << 10;

/// A message as gRPC sends it, after a flag and its length. A large tail is not copied, but follows on its own.
pub(crate) fn framed(Packet { head, tail }: Packet) -> Result<(Bytes, Option<Bytes>), ClusterError> {
    let length = head.len() + tail.len();
    if length > MESSAGE_BYTES {
        return Err(ClusterError::invalid(format!("a message of {length} bytes is over the limit of {MESSAGE_BYTES}")));
    }
    let copied = if tail.len() <= COPIED_BYTES { &tail[..] } else { &[] };
    let start = [&[0], &(length as u32).to_be_bytes()[..], &head, copied].concat();
    Ok((start.into(), (tail.len() > COPIED_BYTES).then_some(tail)))
}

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

    /// Most messages are small, and the buffer grows to fit a large one when its length arrives.
    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(1 << 10, 0)
    }
}

pub(crate) enum Messages {
    Remote(Streaming<Bytes>),
    /// The lock is never taken, and only makes it `Sync`.
    InProcess(Mutex<BoxStream<'static, Result<Bytes, ClusterError>>>),
}

impl Messages {
    pub fn of(messages: BoxStream<'static, Result<Bytes, ClusterError>>) -> Self {
        Self::InProcess(Mutex::new(messages))
    }
}

/// The messages that the other side sends. Dropping it cancels the call.
pub struct Inbound<T> {
    messages: Messages,
    /// That of the caller, if these are requests.
    pub role: Role,
    call: Option<ServedCall<T>>,
}

/// A call whose requests are checked as they arrive.
struct ServedCall<T> {
    context: CallContext,
    needs: fn(&T) -> Needs<'_>,
    subject: fn(&T) -> Subject,
}

impl<T: Payload> Inbound<T> {
    pub(crate) fn new(messages: Messages) -> Self {
        Self { messages, role: Role::Read, call: None }
    }

    pub(crate) fn of_call(messages: Messages, context: CallContext) -> Self
    where
        T: Scoped,
    {
        let role = context.identity.role;
        Self { messages, role, call: Some(ServedCall { context, needs: T::needs, subject: Subject::of }) }
    }

    pub async fn next(&mut self) -> Result<Option<T>, ClusterError> {
        let message = match &mut self.messages {
            Messages::Remote(own) => own.message().await.map_err(status::to_error)?,
            Messages::InProcess(own) => own.get_mut().try_next().await?,
        };
        let Some(message) = message.map(T::from_bytes).transpose()? else { return Ok(None) };
        if let Some(ServedCall { context, needs, subject }) = &mut self.call {
            if let Some(running) = context.running.take().filter(|own| own.is_query()) {
                *running.subject.lock() = subject(&message);
            }
            if context.identity.collections().is_some() {
                let checked = Box::pin(context.identity.check(needs(&message)));
                checked.await?;
            }
        }
        Ok(Some(message))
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
