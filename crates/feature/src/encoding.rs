//! Writes the pieces of a [`Record`](crate::Record), either one record after another or a column at a time.

use std::borrow::Cow;

use prost::encoding::encoded_len_varint;

use crate::{Id, Malformed, Value};

pub(crate) const FEATURE: u8 = tag(1, DELIMITED);
pub(crate) const INTEGER_ID: u8 = tag(1, VARINT);
pub(crate) const TEXT_ID: u8 = tag(2, DELIMITED);
pub(crate) const GEOMETRY: u8 = tag(3, DELIMITED);
pub(crate) const PROPERTY: u8 = tag(4, DELIMITED);
pub(crate) const FIELD: u8 = tag(1, VARINT);

const VARINT: u8 = 0;
const FIXED64: u8 = 1;
const DELIMITED: u8 = 2;

const fn tag(field: u8, wire_type: u8) -> u8 {
    field << 3 | wire_type
}

/// The type of one value, numbered as in `meander.v1.Property`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ValueKind {
    Null = 0,
    Boolean = 2,
    Integer,
    Float,
    Text,
    Date,
    Time,
    Timestamp,
    Json,
    Bytes,
}

impl ValueKind {
    #[inline]
    pub fn numbered(number: u8) -> Option<Self> {
        use ValueKind::*;
        let kinds = [Boolean, Integer, Float, Text, Date, Time, Timestamp, Json, Bytes];
        if number == 0 { Some(Null) } else { kinds.get(usize::from(number).checked_sub(2)?).copied() }
    }

    pub(crate) const fn tag(self) -> u8 {
        match self {
            Self::Null | Self::Boolean | Self::Integer => tag(self as u8, VARINT),
            Self::Float => tag(self as u8, FIXED64),
            _ => tag(self as u8, DELIMITED),
        }
    }
}

/// A value as it is encoded. Text is not checked to be UTF-8.
#[derive(Clone, Copy, Debug)]
pub enum Cell<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Bytes(ValueKind, &'a [u8]),
}

impl<'a> Cell<'a> {
    #[inline(always)]
    pub fn of(value: &'a Value<'_>) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Boolean(flag) => Self::Boolean(*flag),
            Value::Integer(number) => Self::Integer(*number),
            Value::Float(number) => Self::Float(*number),
            Value::Text(text) => Self::Bytes(ValueKind::Text, text.as_bytes()),
            Value::Date(text) => Self::Bytes(ValueKind::Date, text.as_bytes()),
            Value::Time(text) => Self::Bytes(ValueKind::Time, text.as_bytes()),
            Value::Timestamp(text) => Self::Bytes(ValueKind::Timestamp, text.as_bytes()),
            Value::Json(text) => Self::Bytes(ValueKind::Json, text.as_bytes()),
            Value::Bytes(bytes) => Self::Bytes(ValueKind::Bytes, bytes),
        }
    }

    #[inline(always)]
    pub fn of_id(id: &'a Id<'_>) -> Self {
        match id {
            Id::Integer(number) => Self::Integer(*number),
            Id::Text(text) => Self::Bytes(ValueKind::Text, text.as_bytes()),
        }
    }

    #[inline(always)]
    pub fn kind(self) -> ValueKind {
        match self {
            Self::Null => ValueKind::Null,
            Self::Boolean(_) => ValueKind::Boolean,
            Self::Integer(_) => ValueKind::Integer,
            Self::Float(_) => ValueKind::Float,
            Self::Bytes(kind, _) => kind,
        }
    }

    #[inline(always)]
    pub fn value(self) -> Result<Value<'a>, Malformed> {
        Ok(match self {
            Self::Null => Value::Null,
            Self::Boolean(flag) => Value::Boolean(flag),
            Self::Integer(number) => Value::Integer(number),
            Self::Float(number) => Value::Float(number),
            Self::Bytes(ValueKind::Bytes, bytes) => Value::Bytes(bytes.into()),
            Self::Bytes(kind, bytes) => {
                Value::from_text(kind, Cow::Borrowed(str::from_utf8(bytes).or(Err(Malformed))?))
            }
        })
    }

    /// The bytes that it takes as an id, or inside a property.
    #[inline(always)]
    pub fn value_len(self) -> usize {
        match self {
            Self::Null => 0,
            Self::Boolean(_) => 2,
            Self::Integer(number) => 1 + encoded_len_varint(zigzag(number)),
            Self::Float(_) => 9,
            Self::Bytes(_, bytes) => framed_len(bytes.len()),
        }
    }

    /// The bytes that [`Cell::write_property`] writes.
    #[inline(always)]
    pub fn property_len(self, field: u32) -> usize {
        framed_len(field_len(field) + self.value_len())
    }

    #[inline(always)]
    pub fn write_property(self, field: u32, out: &mut impl Sink) {
        out.byte(PROPERTY);
        out.varint((field_len(field) + self.value_len()) as u64);
        if field != 0 {
            out.byte(FIELD);
            out.varint(field.into());
        }
        self.write(self.kind().tag(), out);
    }

    #[inline(always)]
    fn write(self, tag: u8, out: &mut impl Sink) {
        if !matches!(self, Self::Null) {
            out.byte(tag);
        }
        match self {
            Self::Null => {}
            Self::Boolean(flag) => out.byte(flag.into()),
            Self::Integer(number) => out.varint(zigzag(number)),
            Self::Float(number) => out.bytes(&number.to_le_bytes()),
            Self::Bytes(_, bytes) => {
                out.varint(bytes.len() as u64);
                out.bytes(bytes);
            }
        }
    }
}

/// The bytes of a record, a property or a text whose content has this many.
#[inline(always)]
pub fn framed_len(length: usize) -> usize {
    1 + length + if length < 0x80 { 1 } else { encoded_len_varint(length as u64) }
}

/// The bytes that WKB of this length takes in a record.
#[inline(always)]
pub fn geometry_len(length: usize) -> usize {
    if length == 0 { 0 } else { framed_len(length) }
}

#[inline(always)]
fn field_len(field: u32) -> usize {
    if field == 0 { 0 } else { 1 + encoded_len_varint(field.into()) }
}

/// Writes all that comes before a record's WKB. `content` counts its id, its geometry and its properties.
#[inline(always)]
pub fn write_frame(out: &mut impl Sink, content: usize, id: Cell<'_>, wkb_length: usize) {
    out.byte(FEATURE);
    out.varint(content as u64);
    id.write(if matches!(id, Cell::Integer(_)) { INTEGER_ID } else { TEXT_ID }, out);
    if wkb_length > 0 {
        out.byte(GEOMETRY);
        out.varint(wkb_length as u64);
    }
}

/// Where encoded bytes go.
pub trait Sink {
    fn byte(&mut self, byte: u8);
    fn bytes(&mut self, bytes: &[u8]);

    /// Unlike prost's, this is inlined, which matters with a dozen in every feature.
    #[inline(always)]
    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8);
    }
}

impl Sink for Vec<u8> {
    #[inline(always)]
    fn byte(&mut self, byte: u8) {
        self.push(byte);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// A position in a buffer in which room has been set aside.
pub struct Overwrite<'a> {
    pub buffer: &'a mut [u8],
    pub at: usize,
}

impl Sink for Overwrite<'_> {
    #[inline(always)]
    fn byte(&mut self, byte: u8) {
        self.buffer[self.at] = byte;
        self.at += 1;
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        self.buffer[self.at..self.at + bytes.len()].copy_from_slice(bytes);
        self.at += bytes.len();
    }
}

#[inline(always)]
pub fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

#[inline(always)]
pub fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}
