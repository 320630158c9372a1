//! The messages that cross between processes, the methods that carry them, and conversions. No I/O.

mod convert;
pub mod internal;
mod method;
mod public;
mod queries;
mod scope;

#[doc(hidden)]
pub use bytes::Bytes;

pub use meander_catalog::Role;
pub use method::{BULK, Method, Packet, Payload, pack, unpack};
pub use scope::{Needs, Scoped};

/// The public API, generated from `proto/meander/v1`.
#[allow(clippy::doc_markdown, clippy::large_enum_variant)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/meander.v1.rs"));
}

/// All of `proto/` as a `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
