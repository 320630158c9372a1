//! Values in the protocol's text and binary formats.

pub mod decode;
pub mod encode;
mod numeric;

/// PostgreSQL counts from 2000, and Arrow from 1970.
const EPOCH_DAYS: i64 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS * 86_400_000_000;
/// What a `jsonb` starts with.
const JSONB_VERSION: u8 = 1;
