//! Collecting and writing the [columns](crate::column) of one field, or of the ids.

use meander_feature::encoding::{Cell, ValueKind};

use crate::column::{TYPED, write_rows};
use crate::encodings::{FloatWriter, Integers, StringWriter, Time, Times};
use crate::{ByteList, Mask};

/// It serves block after block, so that what was learnt of a field's values is kept.
#[derive(Default)]
pub struct FieldWriter {
    columns: Vec<ColumnWriter>,
    pub is_used: bool,
}

struct ColumnWriter {
    kind: ValueKind,
    is_typed: bool,
    rows: Mask,
    integers: Vec<i64>,
    floats: Vec<f64>,
    times: Vec<Time>,
    strings: ByteList,
    float_writer: FloatWriter,
    string_writer: StringWriter,
}

impl FieldWriter {
    /// Gives the bytes that it takes which no encoding is sure to shrink.
    #[inline(always)]
    pub fn push(&mut self, row: usize, cell: Cell<'_>) -> usize {
        self.is_used = true;
        match cell {
            Cell::Null => drop(self.column(row, ValueKind::Null, false)),
            Cell::Boolean(flag) => self.column(row, ValueKind::Boolean, false).integers.push(flag.into()),
            Cell::Integer(number) => self.column(row, ValueKind::Integer, false).integers.push(number),
            Cell::Float(number) => self.column(row, ValueKind::Float, false).floats.push(number),
            Cell::Bytes(kind, bytes) => match Time::parse(kind, bytes) {
                Some(time) => self.column(row, kind, true).times.push(time),
                None => {
                    self.column(row, kind, false).strings.push(bytes);
                    return bytes.len();
                }
            },
        }
        0
    }

    /// The column for such values, which is told that `row` has one.
    #[inline(always)]
    fn column(&mut self, row: usize, kind: ValueKind, is_typed: bool) -> &mut ColumnWriter {
        let known = self.columns.iter().position(|column| column.kind == kind && column.is_typed == is_typed);
        let at = known.unwrap_or_else(|| self.add_column(kind, is_typed));
        let column = &mut self.columns[at];
        column.rows.insert(row);
        column
    }

    #[cold]
    fn add_column(&mut self, kind: ValueKind, is_typed: bool) -> usize {
        let (rows, integers, floats, times, strings, float_writer, string_writer) = Default::default();
        self.columns.push(ColumnWriter {
            kind,
            is_typed,
            rows,
            integers,
            floats,
            times,
            strings,
            float_writer,
            string_writer,
        });
        self.columns.len() - 1
    }

    /// Writes the values of a block of `len` rows, and forgets them.
    pub fn finish(&mut self, len: usize, out: &mut Vec<u8>) {
        out.push(self.columns.iter().filter(|column| !column.rows.is_empty()).count() as u8);
        self.columns.iter_mut().filter(|column| !column.rows.is_empty()).for_each(|column| column.finish(len, out));
        self.is_used = false;
    }
}

impl ColumnWriter {
    fn finish(&mut self, len: usize, out: &mut Vec<u8>) {
        out.push(self.kind as u8 | if self.is_typed { TYPED } else { 0 });
        write_rows(&std::mem::take(&mut self.rows), len, out);
        match self.kind {
            _ if self.is_typed => Times::write(self.kind, &self.times, out),
            ValueKind::Null => {}
            ValueKind::Boolean | ValueKind::Integer => Integers::write(&self.integers, out),
            ValueKind::Float => self.float_writer.write(&self.floats, out),
            // The buffer is not kept, since each of thousands of fields may once have had a large value.
            _ => self.string_writer.write(&std::mem::take(&mut self.strings), out),
        }
        self.integers.clear();
        self.floats.clear();
        self.times.clear();
    }
}
