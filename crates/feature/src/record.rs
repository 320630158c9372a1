//! A feature's one encoding: in pages, between daemons and on the public wire.
//!
//! A record is a `meander.v1.Feature` message framed as field 1 of its parent, so records laid end to end are a valid
//! `QueryResponse`. It is read in place rather than through generated code, which would allocate for every feature.
//! Fields come in a fixed order (id, geometry, properties), because only [`encoding`] writes them. Reading is
//! inlined by force, since handing its results back through memory takes longer than finding them.

use std::borrow::Cow;

use crate::encoding::{
    self, Cell, FEATURE, FIELD, GEOMETRY, INTEGER_ID, Overwrite, PROPERTY, TEXT_ID, ValueKind, unzigzag,
};
use crate::{Id, Value};

const BOOLEAN: u8 = ValueKind::Boolean.tag();
const INTEGER: u8 = ValueKind::Integer.tag();
const FLOAT: u8 = ValueKind::Float.tag();
const TEXT: u8 = ValueKind::Text.tag();
const DATE: u8 = ValueKind::Date.tag();
const TIME: u8 = ValueKind::Time.tag();
const TIMESTAMP: u8 = ValueKind::Timestamp.tag();
const JSON: u8 = ValueKind::Json.tag();
const BYTES: u8 = ValueKind::Bytes.tag();

/// Bytes that are not what Meander writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a feature's encoding is malformed")]
pub struct Malformed;

/// One encoded feature, borrowed.
#[derive(Clone, Debug)]
pub struct Record<'a> {
    bytes: &'a [u8],
    id: Id<'a>,
    geometry: &'a [u8],
    properties: &'a [u8],
}

impl<'a> Record<'a> {
    /// Appends a feature to `out`. `geometry` is empty when there is none; each property names its field's position.
    pub fn encode(out: &mut Vec<u8>, id: &Id<'_>, geometry: &[u8], properties: &[(u32, Value<'_>)]) {
        let id = Cell::of_id(id);
        let rest: usize = properties.iter().map(|(field, value)| Cell::of(value).property_len(*field)).sum();
        encoding::write_frame(out, id.value_len() + encoding::geometry_len(geometry.len()) + rest, id, geometry.len());
        out.extend_from_slice(geometry);
        // Making room once is quicker than asking for it with each byte.
        let at = out.len();
        out.resize(at + rest, 0);
        let mut room = Overwrite { buffer: out, at };
        for (field, value) in properties {
            Cell::of(value).write_property(*field, &mut room);
        }
    }

    /// Reads the record at the start of `bytes`.
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut outer = Reader(bytes);
        if !outer.skip(FEATURE) {
            return Err(Malformed);
        }
        let mut body = Reader(outer.delimited()?);
        let id = match body.byte()? {
            INTEGER_ID => Id::Integer(unzigzag(body.varint()?)),
            TEXT_ID => Id::Text(body.text()?),
            _ => return Err(Malformed),
        };
        let geometry = if body.skip(GEOMETRY) { body.delimited()? } else { &[] };
        Ok(Self { bytes: &bytes[..bytes.len() - outer.0.len()], id, geometry, properties: body.0 })
    }

    /// The whole encoding. Its length is the feature's volume.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn id(&self) -> Id<'a> {
        self.id.clone()
    }

    /// Little-endian ISO WKB, or no bytes when the feature has no geometry.
    #[inline]
    pub fn geometry(&self) -> &'a [u8] {
        self.geometry
    }

    /// Each property that the feature has, with its field's position.
    #[inline]
    pub fn properties(&self) -> Properties<'a> {
        Properties(Reader(self.properties))
    }

    /// The value of one field, unless it is null or the feature lacks it. No other value is decoded.
    #[inline]
    pub fn property(&self, field: u32) -> Result<Option<Value<'a>>, Malformed> {
        let mut rest = self.properties();
        while !rest.0.0.is_empty() {
            let mut start = rest.clone();
            if rest.open()?.0 == field {
                return Ok(Some(start.read()?.1).filter(|value| !matches!(value, Value::Null)));
            }
        }
        Ok(None)
    }

    /// Appends its properties as they are encoded, and says whether encoding them again would give the same bytes.
    #[inline]
    pub fn cells(&self, cells: &mut Vec<(u32, Cell<'a>)>) -> bool {
        let mut length = Cell::of_id(&self.id).value_len() + encoding::geometry_len(self.geometry.len());
        let mut rest = self.properties();
        while !rest.0.0.is_empty() {
            let Ok((field, cell)) = rest.cell() else { return false };
            length += cell.property_len(field);
            cells.push((field, cell));
        }
        // Every other spelling of the same values is longer.
        encoding::framed_len(length) == self.bytes.len()
    }

    /// Appends this feature to `out`, with its geometry if asked. Each property gets the position that `renumber` gives
    /// its field, or is left out.
    pub fn encode_part(
        &self,
        out: &mut Vec<u8>,
        geometry: bool,
        renumber: impl Fn(u32) -> Option<u32>,
    ) -> Result<(), Malformed> {
        let mut kept = Vec::new();
        for property in self.properties() {
            let (field, value) = property?;
            kept.extend(renumber(field).map(|field| (field, value)));
        }
        Self::encode(out, &self.id, if geometry { self.geometry } else { &[] }, &kept);
        Ok(())
    }
}

/// Steps through records laid end to end.
#[derive(Clone)]
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let rest = std::mem::take(&mut self.0);
        let Ok(record) = Record::read(rest) else { return Some(Err(Malformed)) };
        self.0 = &rest[record.bytes.len()..];
        Some(Ok(record))
    }
}

/// Steps through one feature's properties.
#[derive(Clone, Debug)]
pub struct Properties<'a>(Reader<'a>);

impl<'a> Properties<'a> {
    /// Steps over a property, giving its field and its encoded value.
    #[inline(always)]
    fn open(&mut self) -> Result<(u32, Reader<'a>), Malformed> {
        if !self.0.skip(PROPERTY) {
            return Err(Malformed);
        }
        let mut body = Reader(self.0.delimited()?);
        let field = if body.skip(FIELD) { u32::try_from(body.varint()?).map_err(|_| Malformed)? } else { 0 };
        Ok((field, body))
    }

    #[inline(always)]
    fn cell(&mut self) -> Result<(u32, Cell<'a>), Malformed> {
        let (field, mut body) = self.open()?;
        if body.0.is_empty() {
            return Ok((field, Cell::Null));
        }
        let cell = match body.byte()? {
            BOOLEAN => Cell::Boolean(Some(body.varint()?).filter(|flag| *flag < 2).ok_or(Malformed)? == 1),
            INTEGER => Cell::Integer(unzigzag(body.varint()?)),
            FLOAT => Cell::Float(f64::from_le_bytes(*body.0.first_chunk().ok_or(Malformed)?)),
            tag @ (TEXT | DATE | TIME | TIMESTAMP | JSON | BYTES) => {
                Cell::Bytes(ValueKind::numbered(tag >> 3).ok_or(Malformed)?, body.delimited()?)
            }
            _ => return Err(Malformed),
        };
        Ok((field, cell))
    }

    #[inline(always)]
    fn read(&mut self) -> Result<(u32, Value<'a>), Malformed> {
        let (field, mut body) = self.open()?;
        if body.0.is_empty() {
            return Ok((field, Value::Null));
        }
        let value = match body.byte()? {
            BOOLEAN => Value::Boolean(body.varint()? != 0),
            INTEGER => Value::Integer(unzigzag(body.varint()?)),
            FLOAT => Value::Float(f64::from_le_bytes(*body.0.first_chunk().ok_or(Malformed)?)),
            TEXT => Value::Text(body.text()?),
            DATE => Value::Date(body.text()?),
            TIME => Value::Time(body.text()?),
            TIMESTAMP => Value::Timestamp(body.text()?),
            JSON => Value::Json(body.text()?),
            BYTES => Value::Bytes(body.delimited()?.into()),
            _ => return Err(Malformed),
        };
        Ok((field, value))
    }
}

impl<'a> Iterator for Properties<'a> {
    type Item = Result<(u32, Value<'a>), Malformed>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.0.is_empty() {
            return None;
        }
        let property = self.read();
        if property.is_err() {
            self.0.0 = &[];
        }
        Some(property)
    }
}

#[derive(Clone, Debug)]
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    #[inline]
    fn skip(&mut self, tag: u8) -> bool {
        self.0.first() == Some(&tag) && self.byte().is_ok()
    }

    #[inline(always)]
    fn varint(&mut self) -> Result<u64, Malformed> {
        let mut byte = self.byte()?;
        let (mut number, mut shift) = (u64::from(byte & 0x7f), 7);
        while byte >= 0x80 {
            byte = self.byte()?;
            number |= u64::from(byte & 0x7f).checked_shl(shift).ok_or(Malformed)?;
            shift += 7;
        }
        if shift > 64 && byte > 1 { Err(Malformed) } else { Ok(number) }
    }

    #[inline(always)]
    fn delimited(&mut self) -> Result<&'a [u8], Malformed> {
        let length = usize::try_from(self.varint()?).map_err(|_| Malformed)?;
        self.0.split_off(..length).ok_or(Malformed)
    }

    #[inline(always)]
    fn text(&mut self) -> Result<Cow<'a, str>, Malformed> {
        str::from_utf8(self.delimited()?).map(Cow::Borrowed).map_err(|_| Malformed)
    }
}
