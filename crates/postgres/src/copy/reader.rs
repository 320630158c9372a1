//! COPY's data as columns. It arrives in pieces that may end anywhere.

use std::fmt::Display;

use arrow_array::ArrayRef;
use bytes::Buf;
use meander_sql::{CopyFormat, CopyInto, CopyOptions, ResultColumns};

use super::column::Column;
use super::{END, ESCAPES, SIGNATURE};
use crate::connection::{MESSAGE_BYTES, not_utf8};
use crate::error::{Error, Result, refusal};
use crate::values::decode;

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

pub struct Reader {
    options: CopyOptions,
    columns: ResultColumns,
    /// What has yet to make a whole row, how much of that is known to have no row's end, and whether that is inside quotes.
    pending: Vec<u8>,
    searched: usize,
    is_quoted: bool,
    /// The rows so far, with the header.
    line: u64,
    has_ended: bool,
    /// The batch that is being made, and its size.
    builders: Vec<Column>,
    rows: usize,
    bytes: usize,
    batches: Vec<Vec<ArrayRef>>,
    field: Vec<u8>,
}

impl Reader {
    pub fn new(into: &CopyInto, options: &CopyOptions, columns: &ResultColumns) -> Self {
        let (pending, searched, is_quoted, line, has_ended, rows, bytes, batches, field) = Default::default();
        let (options, builders) =
            (options.clone(), columns.iter().map(|own| Column::new(&into.given_as(own.pg_type))).collect());
        Self {
            options,
            columns: columns.clone(),
            pending,
            searched,
            is_quoted,
            line,
            has_ended,
            builders,
            rows,
            bytes,
            batches,
            field,
        }
    }

    pub fn read(&mut self, data: &[u8]) -> Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(data);
        let mut rest = &pending[..];
        while !self.has_ended
            && let Some(length) = self.row_length(rest)
        {
            let row;
            (row, rest) = rest.split_at(length);
            self.add(row)?;
        }
        if rest.len() > MESSAGE_BYTES {
            return Err(self.mistake(format!("the next row is over the limit of {} MiB", MESSAGE_BYTES >> 20)));
        }
        pending.drain(..pending.len() - if self.has_ended { 0 } else { rest.len() });
        self.pending = pending;
        Ok(())
    }

    /// The last line need not be ended.
    pub fn finish(&mut self) -> Result<()> {
        if !self.pending.is_empty() && self.options.format != CopyFormat::Binary {
            self.read(b"\n")?;
        }
        if self.pending.is_empty() { Ok(()) } else { Err(self.mistake("the data ends in the middle of the next row")) }
    }

    /// The batches that are full, or all.
    pub fn take(&mut self, is_done: bool) -> Vec<Vec<ArrayRef>> {
        if is_done {
            self.end_batch();
        }
        std::mem::take(&mut self.batches)
    }

    fn end_batch(&mut self) {
        self.bytes = 0;
        if std::mem::take(&mut self.rows) > 0 {
            self.batches.push(self.builders.iter_mut().map(Column::finish).collect());
        }
    }

    fn mistake(&self, why: impl Display) -> Error {
        refusal("22P04", format!("COPY, line {}: {why}\nNothing was written.", self.line))
    }

    /// That of the first row, if all of it has come.
    fn row_length(&mut self, data: &[u8]) -> Option<usize> {
        let CopyOptions { format, quote, escape, .. } = self.options;
        let (quote, escape) = match format {
            CopyFormat::Binary => return binary_length(data, self.line == 0),
            CopyFormat::Text => (b'\\', b'\\'),
            CopyFormat::Csv => (quote, escape),
        };
        while let Some(skipped) = memchr::memchr3(b'\n', quote, escape, &data[self.searched..]) {
            self.searched += skipped;
            match data[self.searched] {
                b'\n' if !self.is_quoted => return Some(std::mem::take(&mut self.searched) + 1),
                own if own == escape && (format == CopyFormat::Text || self.is_quoted && escape != quote) => {
                    let next = *data.get(self.searched + 1)?;
                    self.searched += usize::from(format == CopyFormat::Text || next == quote || next == escape);
                }
                own => self.is_quoted ^= own == quote,
            }
            self.searched += 1;
        }
        self.searched = data.len();
        None
    }

    fn add(&mut self, row: &[u8]) -> Result<()> {
        self.line += 1;
        let line = row.strip_suffix(b"\r\n").or(row.strip_suffix(b"\n")).unwrap_or(row);
        match self.options.format {
            CopyFormat::Binary if self.line == 1 && !row.starts_with(SIGNATURE) => {
                return Err(self.mistake("this is not the binary format"));
            }
            CopyFormat::Binary if row == [0xff; 2] => self.has_ended = true,
            CopyFormat::Binary if self.line > 1 => self.add_binary(row)?,
            CopyFormat::Binary => {}
            _ if line == END => self.has_ended = true,
            _ if self.line == 1 && self.options.has_header => {}
            _ => self.add_line(line)?,
        }
        if self.bytes >= BATCH_BYTES || self.rows >= BATCH_ROWS {
            self.end_batch();
        }
        Ok(())
    }

    fn add_binary(&mut self, mut row: &[u8]) -> Result<()> {
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + row.len());
        if row.try_get_u16().ok() != Some(self.columns.len() as u16) {
            return Err(self.mistake(format!("the row does not have {} fields", self.columns.len())));
        }
        for (builder, column) in self.builders.iter_mut().zip(&*self.columns) {
            builder.push_binary(decode::take_value(&mut row).flatten(), column.pg_type)?;
        }
        Ok(())
    }

    fn add_line(&mut self, line: &[u8]) -> Result<()> {
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + line.len());
        let mut rest = Some(line);
        for at in 0..self.columns.len() {
            let text =
                rest.ok_or_else(|| self.mistake(format!("missing data for column {:?}", self.columns[at].name)))?;
            let (length, is_plain) = match self.options.format {
                CopyFormat::Csv => csv_field(text, &self.options, &mut self.field),
                _ => text_field(text, self.options.delimiter, &mut self.field),
            };
            let value = (text[..length] != *self.options.null.as_bytes())
                .then(|| if is_plain { &text[..length] } else { &self.field });
            self.builders[at].push_text(value.map(str::from_utf8).transpose().map_err(|_| not_utf8())?);
            rest = text.get(length + 1..);
        }
        rest.map_or(Ok(()), |_| Err(self.mistake("extra data after the last expected column")))
    }
}

fn binary_length(data: &[u8], is_header: bool) -> Option<usize> {
    let mut rest = data;
    if is_header {
        rest = rest.get(SIGNATURE.len() + size_of::<u32>()..)?;
        let extension = rest.try_get_u32().ok()?;
        rest = if data.starts_with(SIGNATURE) { rest.get(extension as usize..)? } else { rest };
    } else {
        for _ in 0..rest.try_get_i16().ok()? {
            decode::take_value(&mut rest)?;
        }
    }
    Some(data.len() - rest.len())
}

/// The length of the first field, and whether it stands for itself. If not, `out` gets what it stands for.
fn text_field(line: &[u8], delimiter: u8, out: &mut Vec<u8>) -> (usize, bool) {
    let mut at = memchr::memchr2(delimiter, b'\\', line).unwrap_or(line.len());
    if line.get(at) != Some(&b'\\') {
        return (at, true);
    }
    line[..at].clone_into(out);
    let number = |start: usize, radix: u32, most: usize| {
        let digits = line[start..].iter().take(most).map_while(|own| char::from(*own).to_digit(radix));
        digits.fold((start, 0), |(end, value), digit| (end + 1, value * radix + digit))
    };
    while let Some(&byte) = line.get(at).filter(|own| **own != delimiter) {
        let value;
        (at, value) = match line.get(at + 1).filter(|_| byte == b'\\') {
            None => (at + 1, byte.into()),
            Some(b'0'..=b'7') => number(at + 1, 8, 3),
            Some(b'x') if line.get(at + 2).is_some_and(u8::is_ascii_hexdigit) => number(at + 2, 16, 2),
            Some(letter) => (at + 2, ESCAPES.iter().find(|own| own.0 == *letter).map_or(*letter, |own| own.1).into()),
        };
        out.push(value as u8);
    }
    (at, false)
}

/// The same for CSV.
fn csv_field(
    line: &[u8],
    &CopyOptions { delimiter, quote, escape, .. }: &CopyOptions,
    out: &mut Vec<u8>,
) -> (usize, bool) {
    let (mut at, mut is_quoted) = (memchr::memchr2(delimiter, quote, line).unwrap_or(line.len()), false);
    if line.get(at) != Some(&quote) {
        return (at, true);
    }
    line[..at].clone_into(out);
    while let Some(&byte) = line.get(at).filter(|own| is_quoted || **own != delimiter) {
        at += 1;
        match line.get(at) {
            Some(&next) if is_quoted && byte == escape && (next == quote || next == escape) => {
                out.push(next);
                at += 1;
            }
            _ if byte == quote => is_quoted = !is_quoted,
            _ => out.push(byte),
        }
    }
    (at, false)
}
