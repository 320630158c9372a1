//! What a gRPC method is to the code: a request type that knows its path, its reply and who may send it.

use bytes::Bytes;
use meander_catalog::{ClusterError, Role};
use meander_feature::limits;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Scoped;

pub(crate) mod generated {
    include!(concat!(env!("OUT_DIR"), "/meander.internal.v1.rs"));
}

/// An encoded message in two parts, so that features are not copied to be framed.
#[derive(Clone, Debug, Default)]
pub struct Packet {
    pub head: Vec<u8>,
    pub tail: Bytes,
}

pub trait Payload: Sized + Send + 'static {
    fn to_packet(&self) -> Result<Packet, ClusterError>;
    fn from_bytes(bytes: Bytes) -> Result<Self, ClusterError>;
}

pub trait Method: Payload + Scoped {
    const PATH: &'static str;
    const ROLE: Role;
    /// The most bytes in one request message.
    const LIMIT: usize = 20 << 20;
    type Reply: Payload;
}

/// The limit of a message that carries features: the largest one, and a batch before it.
pub const BULK: usize = limits::FEATURE_BYTES + (32 << 20);

/// Encodes an internal message as a `Frame`.
pub fn pack(head: &impl Serialize, body: Bytes) -> Result<Packet, ClusterError> {
    // Room for the usual query's head, and then for the fields' keys and lengths.
    let mut encoded = Vec::with_capacity(512);
    rmp_serde::encode::write_named(&mut encoded, head).map_err(ClusterError::internal)?;
    let mut head = Vec::with_capacity(encoded.len() + 24);
    prost::encoding::bytes::encode(1, &encoded, &mut head);
    encode_key(2, WireType::LengthDelimited, &mut head);
    encode_varint(body.len() as u64, &mut head);
    Ok(Packet { head, tail: body })
}

/// Decodes a `Frame` into its head and its body.
pub fn unpack<T: DeserializeOwned>(bytes: Bytes) -> Result<(T, Bytes), ClusterError> {
    let frame = generated::Frame::decode(bytes).map_err(malformed)?;
    Ok((rmp_serde::from_slice(&frame.head).map_err(malformed)?, frame.body))
}

pub(crate) fn malformed(error: impl std::fmt::Display) -> ClusterError {
    ClusterError::invalid(format!("a message is malformed: {error}"))
}

/// A message that is passed on, or was encoded by hand.
impl Payload for Packet {
    fn to_packet(&self) -> Result<Packet, ClusterError> {
        Ok(self.clone())
    }

    fn from_bytes(tail: Bytes) -> Result<Self, ClusterError> {
        Ok(Self { head: Vec::new(), tail })
    }
}

/// Makes protobuf messages payloads.
macro_rules! messages {
    ($($name:ty),* $(,)?) => {$(
        impl $crate::Payload for $name {
            fn to_packet(&self) -> Result<$crate::Packet, meander_catalog::ClusterError> {
                Ok($crate::Packet { head: prost::Message::encode_to_vec(self), tail: bytes::Bytes::new() })
            }

            fn from_bytes(bytes: bytes::Bytes) -> Result<Self, meander_catalog::ClusterError> {
                prost::Message::decode(bytes).map_err($crate::method::malformed)
            }
        }
    )*};
}
pub(crate) use messages;

/// Makes serde types payloads. `Type: field` sends that field, which serde skips, as the frame's body.
#[macro_export]
macro_rules! frames {
    ($($name:ty $(: $body:ident)?),* $(,)?) => {$(
        impl $crate::Payload for $name {
            fn to_packet(&self) -> Result<$crate::Packet, meander_catalog::ClusterError> {
                $crate::pack(self, None$(.or(Some(self.$body.clone())))?.unwrap_or_default())
            }

            fn from_bytes(bytes: $crate::Bytes) -> Result<Self, meander_catalog::ClusterError> {
                let unpacked = $crate::unpack::<Self>(bytes);
                $(let unpacked = unpacked.map(|(mut head, body)| {
                    head.$body = body;
                    (head, ())
                });)?
                unpacked.map(|(head, _)| head)
            }
        }
    )*};
}

/// Declares methods of one service, as `Name(Request) -> Reply: Role`, with `, limit` where it is not the usual one.
#[macro_export]
macro_rules! methods {
    ($service:literal { $($name:ident($request:ty) -> $reply:ty: $role:ident $(, $limit:expr)?;)* }) => {$(
        impl $crate::Method for $request {
            const PATH: &'static str = concat!("/", $service, "/", stringify!($name));
            const ROLE: $crate::Role = $crate::Role::$role;
            $(const LIMIT: usize = $limit;)?
            type Reply = $reply;
        }
        $crate::scope_by_role!($role, $request);
    )*};
}

/// Only daemons make a member's call, so it needs no rule. Any other method does not compile without one.
#[doc(hidden)]
#[macro_export]
macro_rules! scope_by_role {
    (Member, $request:ty) => {
        $crate::scopes!($request => |_| $crate::Needs::Nothing);
    };
    ($role:ident, $request:ty) => {};
}
