//! Puts a block's rows together as records.
//!
//! It works a column at a time: first it adds up each record's length, and then it writes each column's values into the
//! room that was set aside. So no loop has to ask what kind the next value is. A row or two, as an index or a key leads to,
//! are quicker written one value after another.

use meander_feature::encoding::{self, Cell, Overwrite};
use meander_feature::{Malformed, Record};

use crate::encodings::{Geometries, Strings, Wkbs};
use crate::{Block, ByteList, Cells, Mask, Part, Parts, Result};

const FEW_ROWS: usize = 2;

impl Block {
    /// Appends the records of some rows, with only what is in `parts`.
    pub fn write_records(&self, rows: &Mask, parts: &Parts, out: &mut ByteList) -> Result<()> {
        let first = out.len();
        if rows.len() <= FEW_ROWS {
            rows.iter().try_for_each(|row| self.write_row(row, parts, &mut out.bytes).map(|()| out.end()))?;
        } else {
            self.write_columns(rows, parts, out)?;
        }
        match self.part(Part::ORDER) {
            Some(mut orders) => {
                reorder(Strings::read(&mut orders, self.rows())?.gather(rows)?.iter(), parts, first, out)
            }
            None => Ok(()),
        }
    }

    fn write_row(&self, row: usize, parts: &Parts, out: &mut Vec<u8>) -> Result<()> {
        let (start, mut text) = (out.len(), Vec::with_capacity(64));
        out.reserve(256);
        for (part, field) in self.fields(parts) {
            for column in self.columns(part) {
                if let Some(cell) = column?.cell(row, &mut text)? {
                    cell.write_property(field, out);
                }
            }
        }
        let (properties, id) = (out.len() - start, self.id(row)?);
        let geometries = self.wanted_geometries(parts)?;
        let wkb: &[u8] = match geometries.as_ref().map(|own| (own, own.point(row))) {
            None => &[],
            Some((_, Some(point))) => &{ point },
            Some((geometries, None)) => &geometries.gather(&Mask::only(row))?.bytes,
        };
        let id = Cell::of_id(&id);
        encoding::write_frame(out, id.value_len() + encoding::geometry_len(wkb.len()) + properties, id, wkb.len());
        out.extend_from_slice(wkb);
        // The frame has to know the properties' length, so they were written first.
        out[start..].rotate_left(properties);
        Ok(())
    }

    /// Those of its fields that are in `parts`, with their numbers there.
    pub(crate) fn fields(&self, parts: &Parts) -> impl Iterator<Item = (Part, u32)> {
        self.parts().filter_map(|(part, _)| Some((part, parts.number(part.as_field()?)?)))
    }

    pub(crate) fn wanted_geometries(&self, parts: &Parts) -> Result<Option<Geometries<'_>>> {
        (parts.contains(Part::GEOMETRY) && self.part(Part::GEOMETRY).is_some()).then(|| self.geometries()).transpose()
    }

    /// The values of those fields, with times spelt out.
    pub(crate) fn properties(&self, rows: &Mask, parts: &Parts) -> Result<Vec<(u32, Cells)>> {
        let mut columns = Vec::with_capacity(8);
        for (part, field) in self.fields(parts) {
            for cells in self.cells(part, rows) {
                columns.push((field, cells?.spelt_out()?));
            }
        }
        Ok(columns)
    }

    /// Exactly one for each row.
    pub(crate) fn ids(&self, rows: &Mask) -> Result<Vec<Cells>> {
        let ids = self.cells(Part::IDS, rows).collect::<Result<Vec<_>>>()?;
        let with_ids = ids.iter().fold(Mask::EMPTY, |all, cells| all | cells.rows);
        if with_ids != *rows || ids.iter().map(|cells| cells.rows.len()).sum::<usize>() != rows.len() {
            return Err(Malformed);
        }
        Ok(ids)
    }

    fn write_columns(&self, rows: &Mask, parts: &Parts, out: &mut ByteList) -> Result<()> {
        let geometries = self.wanted_geometries(parts)?;
        let wkbs = geometries.as_ref().map_or(Ok(Wkbs::Absent), |geometries| geometries.prepare(rows))?;
        assemble(rows, &self.ids(rows)?, &wkbs, &self.properties(rows, parts)?, out)
    }
}

fn assemble(rows: &Mask, ids: &[Cells], wkbs: &Wkbs<'_>, columns: &[(u32, Cells)], out: &mut ByteList) -> Result<()> {
    let mut contents: Vec<usize> = (0..rows.len()).map(|at| encoding::geometry_len(wkbs.length(at))).collect();
    for cells in ids {
        cells.each(
            rows,
            #[inline(always)]
            |at, id| contents[at] += id.value_len(),
        );
    }
    for (field, cells) in columns {
        cells.each(
            rows,
            #[inline(always)]
            |at, cell| contents[at] += cell.property_len(*field),
        );
    }
    let mut end = out.bytes.len();
    let advance = |content: &usize| {
        let start = end;
        end += encoding::framed_len(*content);
        start
    };
    // Where each record's next byte goes.
    let mut cursors: Vec<usize> = contents.iter().map(advance).collect();
    out.ends.extend(cursors.iter().skip(1).chain(cursors.first().map(|_| &end)));
    out.bytes.resize(end, 0);
    let buffer = &mut out.bytes[..];
    for cells in ids {
        cells.each(
            rows,
            #[inline(always)]
            |at, id| {
                let mut sink = Overwrite { buffer, at: cursors[at] };
                encoding::write_frame(&mut sink, contents[at], id, wkbs.length(at));
                cursors[at] = sink.at;
            },
        );
    }
    for (at, cursor) in cursors.iter_mut().enumerate() {
        let end = *cursor + wkbs.length(at);
        wkbs.write(at, &mut buffer[std::mem::replace(cursor, end)..end])?;
    }
    for (field, cells) in columns {
        cells.each(
            rows,
            #[inline(always)]
            |at, cell| {
                let mut sink = Overwrite { buffer, at: cursors[at] };
                cell.write_property(*field, &mut sink);
                cursors[at] = sink.at;
            },
        );
    }
    Ok(())
}

/// Gives the records from number `first` on the order that their properties had. That does not change their lengths.
fn reorder<'a>(
    orders: impl Iterator<Item = &'a [u8]>,
    parts: &Parts,
    first: usize,
    records: &mut ByteList,
) -> Result<()> {
    let mut reordered = Vec::new();
    for (at, order) in (first..).zip(orders).filter(|(_, order)| !order.is_empty()) {
        let mut cells = Vec::new();
        if !Record::read(records.get(at))?.cells(&mut cells) {
            return Err(Malformed);
        }
        let length: usize = cells.iter().map(|(field, cell)| cell.property_len(*field)).sum();
        reordered.clear();
        for field in order.as_chunks().0.iter().filter_map(|field| parts.number(u16::from_le_bytes(*field).into())) {
            if let Ok(position) = cells.binary_search_by_key(&field, |(own, _)| *own) {
                cells[position].1.write_property(field, &mut reordered);
            }
            if reordered.len() > length {
                return Err(Malformed);
            }
        }
        if reordered.len() != length {
            return Err(Malformed);
        }
        records.bytes[records.ends[at] - length..records.ends[at]].copy_from_slice(&reordered);
    }
    Ok(())
}
