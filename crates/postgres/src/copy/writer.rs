//! Rows as COPY's data.

use meander_sql::{CopyFormat, CopyOptions, ResultColumns};

use super::{END, ESCAPES, SIGNATURE};
use crate::error::Result;
use crate::values::encode::{self, Encoder};

pub struct Writer {
    options: CopyOptions,
    columns: ResultColumns,
    /// What goes before the first row of the binary format, until it has.
    start: Vec<u8>,
    value: Vec<u8>,
}

impl Writer {
    pub fn new(options: &CopyOptions, columns: &ResultColumns) -> Self {
        Self {
            options: options.clone(),
            columns: columns.clone(),
            start: [SIGNATURE, &[0; 8]].concat(),
            value: Vec::new(),
        }
    }

    pub fn header_line(&self) -> Option<Vec<u8>> {
        let mut line = Vec::new();
        self.columns
            .iter()
            .enumerate()
            .for_each(|(at, own)| self.write_field(at, Some(own.name.as_bytes()), &mut line));
        (self.options.has_header && self.options.format != CopyFormat::Binary).then_some(line)
    }

    pub fn trailer(&self) -> Option<Vec<u8>> {
        (self.options.format == CopyFormat::Binary).then(|| [&self.start[..], &[0xff; 2]].concat())
    }

    pub fn write(&mut self, columns: &[Encoder], row: usize, out: &mut Vec<u8>) -> Result<()> {
        if self.options.format == CopyFormat::Binary {
            out.append(&mut self.start);
            return encode::write_row(columns, row, out);
        }
        for (at, column) in columns.iter().enumerate() {
            self.value.clear();
            if !column.is_null(row) {
                column.write(row, &mut self.value)?;
            }
            self.write_field(at, (!column.is_null(row)).then_some(&self.value), out);
        }
        Ok(())
    }

    /// With the delimiter or the line's end that follows it.
    fn write_field(&self, at: usize, value: Option<&[u8]>, out: &mut Vec<u8>) {
        let CopyOptions { format, delimiter, ref null, quote, escape, .. } = self.options;
        let needs_quotes = |own: &[u8]| {
            own == null.as_bytes()
                || own == END
                || own.iter().any(|byte| [delimiter, quote, b'\n', b'\r'].contains(byte))
        };
        match value {
            None => out.extend_from_slice(null.as_bytes()),
            Some(value) if format == CopyFormat::Text => {
                for &byte in value {
                    match ESCAPES.iter().find(|own| own.1 == byte) {
                        Some((letter, _)) => out.extend([b'\\', *letter]),
                        None if byte == b'\\' || byte == delimiter => out.extend([b'\\', byte]),
                        None => out.push(byte),
                    }
                }
            }
            Some(value) if needs_quotes(value) => {
                out.push(quote);
                value.iter().for_each(|byte| {
                    out.extend([quote, escape].contains(byte).then_some(escape).into_iter().chain([*byte]))
                });
                out.push(quote);
            }
            Some(value) => out.extend_from_slice(value),
        }
        out.push(if at + 1 == self.columns.len() { b'\n' } else { delimiter });
    }
}
