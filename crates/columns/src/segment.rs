//! An answer as it travels: records and blocks, end to end.
//!
//! A block goes as it is stored, less the parts that nobody asked for, with the rows of it that are in the answer.

use bytes::Bytes;
use meander_feature::{Malformed, Record};

use crate::column::{read_rows, write_rows};
use crate::encodings::Input;
use crate::{Block, ByteList, Mask, Parts, Result};

/// Before a block's length. No record starts with it.
const BLOCK: u8 = 0xfe;

pub enum Segment {
    Records(Bytes),
    Block(Block, Mask),
}

impl Segment {
    /// Appends some rows of a block, with only what is in `parts`.
    pub fn write(block: &Block, rows: &Mask, parts: &Parts, out: &mut Vec<u8>) {
        out.extend([BLOCK, 0, 0, 0, 0]);
        let start = out.len();
        block.write_parts(parts, out);
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_le_bytes());
        write_rows(rows, block.rows(), out);
    }
}

/// Steps through segments. Records alone are a valid input.
pub struct Segments(pub Bytes);

impl Segments {
    /// All of the features, as records. `bytes` is about how large those are.
    pub fn into_records(self, bytes: usize) -> Result<Vec<u8>> {
        let (mut records, parts) = (ByteList { bytes: Vec::with_capacity(bytes), ends: Vec::new() }, Parts::all());
        for segment in self {
            match segment? {
                Segment::Records(bytes) => records.bytes.extend_from_slice(&bytes),
                Segment::Block(block, rows) => {
                    // Only the bytes are wanted, and the one end says where the block's first record starts.
                    records.ends.clear();
                    records.end();
                    block.write_records(&rows, &parts, &mut records)?;
                }
            }
        }
        Ok(records.bytes)
    }

    fn read(&mut self) -> Result<Segment> {
        let mut input = Input(&self.0);
        let segment = if let [BLOCK, a, b, c, d, rest @ ..] = input.0 {
            input.0 = rest;
            let block = Block::parse(self.0.slice_ref(input.take(u32::from_le_bytes([*a, *b, *c, *d]) as usize)?))?;
            let rows = read_rows(&mut input, block.rows())?;
            Segment::Block(block, rows)
        } else {
            input.take(Record::read(input.0)?.bytes().len())?;
            while input.0.first().is_some_and(|head| *head != BLOCK) {
                input.take(Record::read(input.0)?.bytes().len())?;
            }
            Segment::Records(self.0.slice(..self.0.len() - input.0.len()))
        };
        self.0 = self.0.slice(self.0.len() - input.0.len()..);
        Ok(segment)
    }
}

impl Iterator for Segments {
    type Item = Result<Segment, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.0.is_empty()).then(|| self.read().inspect_err(|_| self.0.clear()))
    }
}
