//! Some rows of a block, decoded so that a program can step through them without their being made records first.

use std::ops::Range;

use bytes::Bytes;
use meander_feature::encoding::{Cell, ValueKind};
use meander_feature::{Id, Malformed, Value};

use crate::encodings::Wkbs;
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
    /// Its rows are the numbers of features.
    cells: Cells,
    has_every_feature: bool,
}

impl Block {
    /// `None` if some row's properties are out of order, which only its record can show.
    pub fn decode(&self, rows: &Mask, parts: &Parts) -> Result<Option<Decoded>> {
        if self.part(Part::ORDER).is_some() {
            return Ok(None);
        }
        let column = |(field, cells): (u32, Cells)| Column {
            field,
            has_every_feature: cells.rows == *rows,
            cells: Cells { rows: cells.rows.positions_in(rows), ..cells },
        };
        let geometries = match self.wanted_geometries(parts)?.as_ref().map(|own| own.prepare(rows)).transpose()? {
            None => Geometries::Absent,
            Some(Wkbs::Unpacked(bytes, spans)) => Geometries::Shared(self.share(bytes), spans),
            Some(wkbs) => Geometries::Own(wkbs.into_list(rows.len())?),
        };
        Ok(Some(Decoded {
            len: rows.len(),
            ids: self.ids(rows)?.into_iter().map(|cells| column((0, cells))).collect(),
            geometries,
            columns: self.properties(rows, parts)?.into_iter().map(column).collect(),
        }))
    }
}

impl Column {
    #[inline(always)]
    fn cell(&self, feature: usize) -> Option<Cell<'_>> {
        let Cells { kind, rows, values } = &self.cells;
        let at = if self.has_every_feature { feature } else { rows.contains(feature).then(|| rows.rank(feature))? };
        Some(match values {
            Values::Nulls | Values::Times(_) => Cell::Null,
            Values::Integers(flags) if *kind == ValueKind::Boolean => Cell::Boolean(flags[at] != 0),
            Values::Integers(numbers) => Cell::Integer(numbers[at]),
            Values::Floats(numbers) => Cell::Float(numbers[at]),
            Values::Strings(texts) => Cell::Bytes(*kind, texts.get(at)),
        })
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
            |column| column.cell(feature),
        ) {
            Some(Cell::Integer(number)) => Ok(number.into()),
            Some(Cell::Bytes(_, text)) => str::from_utf8(text).map(Id::from).or(Err(Malformed)),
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
            if let Some(cell) = column.cell(self.feature) {
                return Some(cell.value().map(|value| (column.field, value)));
            }
        }
    }
}
