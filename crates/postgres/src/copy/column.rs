//! One column of the rows that COPY hands to the engine.

use arrow_array::ArrayRef;
use arrow_array::builder::{ArrayBuilder, BinaryBuilder, Float64Builder, Int64Builder, StringBuilder};
use arrow_schema::DataType;
use meander_sql::PgType;

use crate::error::Result;
use crate::values::decode;

pub enum Column {
    Text(StringBuilder),
    Integers(Int64Builder),
    Floats(Float64Builder),
    Bytes(BinaryBuilder),
}

impl Column {
    pub fn new(given_as: &DataType) -> Self {
        match given_as {
            DataType::Int64 => Self::Integers(Int64Builder::new()),
            DataType::Float64 => Self::Floats(Float64Builder::new()),
            DataType::Binary => Self::Bytes(BinaryBuilder::new()),
            _ => Self::Text(StringBuilder::new()),
        }
    }

    /// In the text formats every column is text.
    #[inline]
    pub fn push_text(&mut self, value: Option<&str>) {
        if let Self::Text(own) = self {
            own.append_option(value);
        }
    }

    #[inline]
    pub fn push_binary(&mut self, value: Option<&[u8]>, pg_type: PgType) -> Result<()> {
        let number = |own| decode::signed(own, pg_type).ok_or_else(|| decode::malformed(pg_type));
        match self {
            Self::Text(own) => own.append_option(value.map(|own| decode::binary(own, pg_type)).transpose()?),
            Self::Integers(own) => own.append_option(value.map(number).transpose()?),
            Self::Floats(own) => {
                own.append_option(value.map(number).transpose()?.map(|bits| f64::from_bits(bits as u64)))
            }
            Self::Bytes(own) => own.append_option(value),
        }
        Ok(())
    }

    pub fn finish(&mut self) -> ArrayRef {
        let builder: &mut dyn ArrayBuilder = match self {
            Self::Text(own) => own,
            Self::Integers(own) => own,
            Self::Floats(own) => own,
            Self::Bytes(own) => own,
        };
        builder.finish()
    }
}
