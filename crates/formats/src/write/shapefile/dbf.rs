//! The table of a Shapefile, each of whose columns is as wide as its longest value.

use std::borrow::Cow;

use meander_feature::{FieldType, Value};

use crate::error::{Error, Result, listed};
use crate::table::names_distinct_in_any_case;
use crate::write::spool::{Column, Spool, TimeEncoding, as_float, plain_text};

pub const END: u8 = 0x1a;
const NAME_BYTES: usize = 10;
const MOST_COLUMNS: usize = 255;
const WIDEST: usize = 254;
/// Readers take a wider column of integers for floats.
const WIDEST_INTEGER: usize = 18;

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Text,
    Integer,
    Float,
    Logical,
    Date,
}

struct Field {
    name: String,
    storage: Storage,
    width: usize,
}

pub struct Table(Vec<Field>);

impl Storage {
    fn of(column: &Column) -> Self {
        match column.field_type {
            FieldType::Boolean => Self::Logical,
            FieldType::Integer | FieldType::LargeInteger => Self::Integer,
            FieldType::Float => Self::Float,
            FieldType::Date if column.clock != TimeEncoding::Text => Self::Date,
            _ => Self::Text,
        }
    }

    fn least_width(self) -> usize {
        match self {
            Self::Text => 80,
            Self::Integer => 9,
            Self::Float => 24,
            Self::Logical => 1,
            Self::Date => 8,
        }
    }

    fn spell<'a>(self, value: &'a Value<'_>) -> Cow<'a, str> {
        match (self, value) {
            (Self::Logical, Value::Boolean(flag)) => if *flag { "T" } else { "F" }.into(),
            (Self::Date, Value::Date(iso)) => iso.replace('-', "").into(),
            (Self::Float, _) => {
                let number = as_float(value).filter(|number| number.is_finite());
                number.map(|number| zmij::Buffer::new().format_finite(number).to_owned()).unwrap_or_default().into()
            }
            _ => plain_text(value).unwrap_or_default(),
        }
    }
}

impl Table {
    pub fn measure(spool: &mut Spool, notices: &mut Vec<String>) -> Result<Self> {
        let columns = spool.columns();
        if columns.len() > MOST_COLUMNS {
            let cause = format!("a Shapefile holds at most {MOST_COLUMNS} columns, and there are {}", columns.len());
            return Err(Error::new(cause).advise("Choose some with --properties, or write .gpkg."));
        }
        let names = names_distinct_in_any_case(columns.iter().map(|column| &*column.name), NAME_BYTES);
        notices.extend(crate::write::renaming_notice(&columns, &names));
        let field = |(column, name)| {
            let storage = Storage::of(column);
            Field { name, storage, width: storage.least_width() }
        };
        let mut fields = Vec::from_iter(columns.iter().zip(names).map(field));
        spool.each(|row| {
            for (field, value) in fields.iter_mut().zip(row.values) {
                field.width = field.width.max(field.storage.spell(value).len());
            }
            Ok(())
        })?;
        let cut = Vec::from_iter(fields.iter().filter(|field| field.width > WIDEST).map(|field| &field.name));
        if !cut.is_empty() {
            notices.push(format!("a Shapefile's text holds {WIDEST} bytes, so some is cut in {}.", listed(cut)));
        }
        for field in &mut fields {
            field.width = field.width.min(WIDEST);
            if field.storage == Storage::Integer && field.width > WIDEST_INTEGER {
                field.storage = Storage::Text;
            }
        }
        let table = Self(fields);
        match spool.shapes.count * table.record_bytes() as u64 > i32::MAX as u64 {
            true => Err(super::too_large()),
            false => Ok(table),
        }
    }

    fn record_bytes(&self) -> usize {
        1 + self.0.iter().map(|field| field.width).sum::<usize>()
    }

    pub fn header(&self, records: u32) -> Vec<u8> {
        // dBASE III, last changed on 2000-01-01, so that the same features give the same file.
        let mut header = [[3, 100, 1, 1], records.to_le_bytes()].concat();
        header.extend(
            [33 + 32 * self.0.len(), self.record_bytes()].into_iter().flat_map(|own| (own as u16).to_le_bytes()),
        );
        header.resize(32, 0);
        for Field { name, storage, width } in &self.0 {
            let mut descriptor = [0; 32];
            descriptor[..name.len()].copy_from_slice(name.as_bytes());
            (descriptor[11], descriptor[17]) = match storage {
                Storage::Text => (b'C', 0),
                Storage::Integer => (b'N', 0),
                Storage::Float => (b'N', 15),
                Storage::Logical => (b'L', 0),
                Storage::Date => (b'D', 0),
            };
            descriptor[16] = *width as u8;
            header.extend(descriptor);
        }
        header.push(b'\r');
        header
    }

    pub fn record(&self, values: &[Value<'_>]) -> Vec<u8> {
        let mut record = vec![b' '];
        for (Field { storage, width, .. }, value) in self.0.iter().zip(values) {
            let text = storage.spell(value);
            let (text, end) = (&text[..text.floor_char_boundary(*width)], record.len() + width);
            match storage {
                Storage::Date if text.is_empty() => record.resize(end, b'0'),
                Storage::Text => {}
                _ => record.resize(end - text.len(), b' '),
            }
            record.extend_from_slice(text.as_bytes());
            record.resize(end, b' ');
        }
        record
    }
}
