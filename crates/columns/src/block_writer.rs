//! Takes records apart into blocks.

use meander_feature::Entry;
use meander_feature::encoding::Cell;

use crate::column_writer::FieldWriter;
use crate::encodings::{GeometryWriter, StringWriter};
use crate::{BLOCK_ROWS, Block, ByteList, Part, keys};

/// A block is read whole for one of its rows, so it ends early where it has this much geometry and text, or this much
/// of anything.
const LOOSE_BYTES: usize = 16 << 10;
const VOLUME: usize = 64 << 10;
/// Encoding takes several times a feature's size in memory, so a larger one stays a record.
const LARGEST_RECORD: usize = 16 << 20;

/// Writes one block after another.
#[derive(Default)]
pub struct BlockWriter {
    tile: u32,
    curves: Vec<u64>,
    has_own_curves: bool,
    ids: FieldWriter,
    geometries: GeometryWriter,
    /// By position.
    fields: Vec<FieldWriter>,
    used_fields: Vec<u32>,
    /// For each row up to the last that needs one: its fields in their order, or nothing if that is ascending.
    orders: ByteList,
    volume: usize,
    loose_bytes: usize,
    body: Vec<u8>,
    /// Room for one record's properties. It is empty between calls.
    spare_cells: Vec<(u32, Cell<'static>)>,
}

impl BlockWriter {
    #[inline]
    pub fn rows(&self) -> usize {
        self.curves.len()
    }

    /// Whether it has at least half of what it has room for.
    pub fn is_half_full(&self) -> bool {
        self.rows() * 2 >= BLOCK_ROWS || self.volume * 2 >= VOLUME || self.loose_bytes * 2 >= LOOSE_BYTES
    }

    /// Whether a feature may follow those that it has.
    #[inline]
    pub fn has_room_for(&self, entry: &Entry<'_>) -> bool {
        let fits = self.volume + entry.record.bytes().len() <= VOLUME && self.loose_bytes < LOOSE_BYTES;
        self.rows() == 0 || fits && self.rows() < BLOCK_ROWS && entry.tile == self.tile
    }

    /// Adds a feature for which it has room. It refuses one whose bytes a block would not give back exactly.
    #[inline]
    pub fn push(&mut self, entry: &Entry<'_>) -> bool {
        let mut cells = recycle(std::mem::take(&mut self.spare_cells));
        let is_taken =
            entry.record.bytes().len() <= LARGEST_RECORD && entry.record.cells(&mut cells) && self.add(entry, &cells);
        self.spare_cells = recycle(cells);
        is_taken
    }

    #[inline]
    fn add(&mut self, entry: &Entry<'_>, cells: &[(u32, Cell<'_>)]) -> bool {
        let is_plain =
            cells.is_sorted_by(|a, b| a.0 < b.0) && cells.last().is_none_or(|last| last.0 <= Part::MOST_FIELD);
        if !is_plain && !self.add_order(cells) {
            return false;
        }
        let (row, id, geometry) = (self.rows(), entry.record.id(), entry.record.geometry());
        self.has_own_curves = self.has_own_curves || entry.curve != id.spread();
        self.tile = entry.tile;
        self.curves.push(entry.curve);
        self.volume += entry.record.bytes().len();
        self.loose_bytes += geometry.len() + self.ids.push(row, Cell::of_id(&id));
        self.geometries.push(geometry, entry.bounds);
        for (field, cell) in cells {
            if self.fields.len() <= *field as usize {
                self.fields.resize_with(*field as usize + 1, FieldWriter::default);
            }
            let writer = &mut self.fields[*field as usize];
            self.used_fields.extend((!writer.is_used).then_some(*field));
            self.loose_bytes += writer.push(row, *cell);
        }
        true
    }

    /// Notes the order of the next row's properties, unless a field comes twice or is beyond what a block can have.
    #[cold]
    fn add_order(&mut self, cells: &[(u32, Cell<'_>)]) -> bool {
        let mut fields: Vec<u32> = cells.iter().map(|(field, _)| *field).collect();
        fields.sort_unstable();
        if !fields.is_sorted_by(|a, b| a < b) || fields.last() > Some(&Part::MOST_FIELD) {
            return false;
        }
        self.orders.ends.resize(self.curves.len(), self.orders.bytes.len());
        self.orders.bytes.extend(cells.iter().flat_map(|(field, _)| (*field as u16).to_le_bytes()));
        self.orders.end();
        true
    }

    /// Appends the block, which must have a row, and is then ready for the next.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let (len, body, mut parts, mut start) = (self.curves.len(), &mut self.body, Vec::new(), 0);
        let mut end =
            |part: Part, body: &[u8]| parts.push((part, body.len() - std::mem::replace(&mut start, body.len())));
        keys::write(self.tile, &self.curves, !self.has_own_curves, self.geometries.points(), body);
        end(Part::CURVES, body);
        self.ids.finish(len, body);
        end(Part::IDS, body);
        self.geometries.finish(body);
        end(Part::GEOMETRY, body);
        if !self.orders.is_empty() {
            self.orders.ends.resize(len, self.orders.bytes.len());
            StringWriter::default().write(&std::mem::take(&mut self.orders), body);
            end(Part::ORDER, body);
        }
        self.used_fields.sort_unstable();
        for field in self.used_fields.drain(..) {
            self.fields[field as usize].finish(len, body);
            end(Part::field(field), body);
        }
        Block::write_head(len, parts.into_iter(), out);
        out.append(body);
        self.curves.clear();
        (self.has_own_curves, self.volume, self.loose_bytes) = (false, 0, 0);
    }
}

/// Empties a vector and keeps its memory, for cells that borrow from something else.
#[inline]
fn recycle<'a>(mut cells: Vec<(u32, Cell<'_>)>) -> Vec<(u32, Cell<'a>)> {
    cells.clear();
    cells.into_iter().map(|_| (0, Cell::Null)).collect()
}
