//! Some rows of a block, decoded so that a program can step through them without their being made records first.

use std::ops::Range;

use bytes::Bytes;
use meander_feature::encoding::ValueKind;
use meander_feature::{Id, Malformed, Value};

use crate::encodings::{CheckedTexts, Wkbs};
use crate::{Block, ByteList, Cells, Mask, Part, Parts, Result, Values};

/// Its features are numbered from 0, whichever rows they were.
#[derive(Debug)]
pub struct Decoded {
    len: usize,
    ids: Vec<Column>,
    geometries: Geometries,
    columns: Vec<Column>,
}

#[derive(Debug)]
enum Geometries {
    Absent,
    Own(ByteList),
    /// Where they lie in the block.
    Shared(Bytes, Vec<Range<usize>>),
}

#[derive(Debug)]
struct Column {
    field: u32,
    kind: ValueKind,
    /// The numbers of the features that it has values for, unless that is all of them.
    features: Option<Mask>,
    values: ColumnValues,
}

#[derive(Debug)]
enum ColumnValues {
    Texts(CheckedTexts),
    Other(Values),
}

impl Block {
    /// `None` if some row's properties are out of order, which only its record can show.
    pub fn decode(&self, rows: &Mask, parts: &Parts) -> Result<Option<Decoded>> {
        if self.part(Part::ORDER).is_some() {
            return Ok(None);
        }
        let column = |(field, Cells { kind, rows: own, values }): (u32, Cells)| {
            let values = match values {
                Values::Strings(texts) if kind != ValueKind::Bytes => ColumnValues::Texts(CheckedTexts::new(texts)?),
                other => ColumnValues::Other(other),
            };
            Ok(Column { field, kind, features: (own != *rows).then(|| own.positions_in(rows)), values })
        };
        let geometries = match self.wanted_geometries(parts)?.as_ref().map(|own| own.prepare(rows)).transpose()? {
            None => Geometries::Absent,
            Some(Wkbs::Unpacked(bytes, spans)) => Geometries::Shared(self.share(bytes), spans),
            Some(wkbs) => Geometries::Own(wkbs.into_list(rows.len())?),
        };
        Ok(Some(Decoded {
            len: rows.len(),
            ids: self.ids(rows)?.into_iter().map(|cells| column((0, cells))).collect::<Result<_>>()?,
            geometries,
            columns: self.properties(rows, parts)?.into_iter().map(column).collect::<Result<_>>()?,
        }))
    }
}

impl Column {
    #[inline(always)]
    fn value(&self, feature: usize) -> Option<Result<Value<'_>>> {
        let at = self.features.map_or(Some(feature), |own| own.contains(feature).then(|| own.rank(feature)))?;
        Some(Ok(match &self.values {
            ColumnValues::Texts(texts) => {
                return Some(texts.get(at).map(|text| Value::from_text(self.kind, text.into())));
            }
            ColumnValues::Other(Values::Nulls | Values::Times(_)) => Value::Null,
            ColumnValues::Other(Values::Integers(flags)) if self.kind == ValueKind::Boolean => {
                Value::Boolean(flags[at] != 0)
            }
            ColumnValues::Other(Values::Integers(numbers)) => Value::Integer(numbers[at]),
            ColumnValues::Other(Values::Floats(numbers)) => Value::Float(numbers[at]),
            ColumnValues::Other(Values::Strings(bytes)) => Value::Bytes(bytes.get(at).into()),
        }))
    }
}

impl Decoded {
    #[inline]
    pub fn features(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn id(&self, feature: usize) -> Result<Id<'_>> {
        match self.ids.iter().find_map(
            #[inline(always)]
            |column| column.value(feature),
        ) {
            Some(Ok(Value::Integer(number))) => Ok(number.into()),
            Some(Ok(Value::Text(text))) => Ok(Id::Text(text)),
            _ => Err(Malformed),
        }
    }

    /// No bytes when the feature has no geometry, or that was left out.
    #[inline(always)]
    pub fn geometry(&self, feature: usize) -> &[u8] {
        match &self.geometries {
            Geometries::Absent => &[],
            Geometries::Own(list) => list.get(feature),
            Geometries::Shared(bytes, spans) => &bytes[spans[feature].clone()],
        }
    }

    #[inline(always)]
    pub fn properties(&self, feature: usize) -> DecodedProperties<'_> {
        DecodedProperties { columns: &self.columns, feature }
    }
}

/// Steps through one feature's properties, each with its field's position.
#[derive(Clone, Debug)]
pub struct DecodedProperties<'a> {
    columns: &'a [Column],
    feature: usize,
}

impl<'a> Iterator for DecodedProperties<'a> {
    type Item = Result<(u32, Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let column = self.columns.split_off_first()?;
            if let Some(value) = column.value(self.feature) {
                return Some(value.map(|value| (column.field, value)));
            }
        }
    }
}
