//! A function's results, gathered into an array.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryViewBuilder, BooleanBuilder, Float64Builder, Int64Builder, ListBuilder, StringBuilder,
};
use datafusion::arrow::array::{AsArray, FixedSizeBinaryArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;

use crate::error::{Result, internal, invalid};
use crate::types::{BOX2D, JSON};

/// The most that a function may make of one batch of rows, since that is not counted against the memory limit.
pub const MOST_BYTES: usize = 1 << 30;

pub enum Datum {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    /// Or a geometry, or a box.
    Bytes(Vec<u8>),
    Geometries(Vec<Vec<u8>>),
    Integers(Vec<i64>),
}

macro_rules! from {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Datum {
            #[inline]
            fn from(value: $type) -> Self {
                Self::$variant(value)
            }
        }
    )*};
}
from!(bool => Boolean, i64 => Integer, f64 => Float, String => Text, Vec<u8> => Bytes, Vec<Vec<u8>> => Geometries);

impl From<usize> for Datum {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}

impl<T: Into<Self>> From<Option<T>> for Datum {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// What most bodies end with.
#[inline]
pub fn give(value: impl Into<Datum>) -> Result<Datum> {
    Ok(value.into())
}

pub fn check_size(bytes: f64) -> Result<()> {
    if bytes <= MOST_BYTES as f64 {
        Ok(())
    } else {
        Err(invalid("a function's results would take over 1 GiB for one batch of rows"))
    }
}

enum Builder {
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Text(StringBuilder),
    Bytes(BinaryViewBuilder),
    Geometries(ListBuilder<BinaryViewBuilder>),
    Integers(ListBuilder<Int64Builder>),
}

pub struct Output {
    builder: Builder,
    bytes: usize,
}

impl Output {
    pub fn new(data_type: &DataType, rows: usize) -> Self {
        let builder = match data_type {
            DataType::Boolean => Builder::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Int64 | DataType::UInt32 => Builder::Integer(Int64Builder::with_capacity(rows)),
            DataType::Float64 => Builder::Float(Float64Builder::with_capacity(rows)),
            DataType::Utf8 | &JSON => Builder::Text(StringBuilder::with_capacity(rows, 0)),
            DataType::List(item) if item.data_type().is_integer() => {
                Builder::Integers(ListBuilder::new(Int64Builder::new()))
            }
            DataType::List(_) => Builder::Geometries(ListBuilder::new(BinaryViewBuilder::new())),
            _ => Builder::Bytes(BinaryViewBuilder::with_capacity(rows)),
        };
        Self { builder, bytes: 0 }
    }

    #[inline]
    pub fn push(&mut self, datum: Datum) -> Result<()> {
        let mut count = |bytes: usize| {
            self.bytes += bytes;
            check_size(self.bytes as f64)
        };
        match (&mut self.builder, datum) {
            (Builder::Boolean(own), Datum::Boolean(value)) => own.append_value(value),
            (Builder::Integer(own), Datum::Integer(value)) => own.append_value(value),
            (Builder::Float(own), Datum::Float(value)) => own.append_value(value),
            (Builder::Text(own), Datum::Text(value)) => count(value.len()).map(|()| own.append_value(value))?,
            (Builder::Bytes(own), Datum::Bytes(value)) => count(value.len()).map(|()| own.append_value(value))?,
            (Builder::Geometries(own), Datum::Geometries(values)) => {
                count(values.iter().map(Vec::len).sum())?;
                own.append_value(values.iter().map(Some));
            }
            (Builder::Integers(own), Datum::Integers(values)) => own.append_value(values.into_iter().map(Some)),
            (Builder::Integers(own), Datum::Null) => own.append_null(),
            (Builder::Boolean(own), Datum::Null) => own.append_null(),
            (Builder::Integer(own), Datum::Null) => own.append_null(),
            (Builder::Float(own), Datum::Null) => own.append_null(),
            (Builder::Text(own), Datum::Null) => own.append_null(),
            (Builder::Bytes(own), Datum::Null) => own.append_null(),
            (Builder::Geometries(own), Datum::Null) => own.append_null(),
            _ => return Err(internal("a function gave a value of another type than it has")),
        }
        Ok(())
    }

    pub fn finish(self, data_type: &DataType) -> Result<ArrayRef> {
        let array: ArrayRef = match self.builder {
            Builder::Boolean(mut own) => Arc::new(own.finish()),
            Builder::Integer(mut own) => Arc::new(own.finish()),
            Builder::Float(mut own) => Arc::new(own.finish()),
            Builder::Text(mut own) => Arc::new(own.finish()),
            Builder::Bytes(mut own) => Arc::new(own.finish()),
            Builder::Integers(mut own) => Arc::new(own.finish()),
            Builder::Geometries(mut own) => Arc::new(own.finish()),
        };
        Ok(match *data_type {
            BOX2D => Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(array.as_binary_view().iter(), 32)?),
            _ => cast(&array, data_type)?,
        })
    }
}
