//! Equal cells over a frame, numbered row by row and dealt to the tiles in turn. The outer cells have no outer edge.

use serde::{Deserialize, Serialize};

use crate::item::{Span, Spot, X, Y};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grid {
    pub frame: Span,
    /// Columns and rows.
    pub cells: [u32; 2],
    pub tiles: u32,
}

impl Grid {
    #[inline]
    pub fn tile(&self, spot: Spot) -> u32 {
        self.tile_of(self.cell_at(spot))
    }

    pub fn meeting(&self, span: Span, tiles: &mut Vec<u32>) {
        let (low, high) = (self.cell_at(span.low), self.cell_at(span.high));
        for row in low[Y]..=high[Y] {
            tiles.extend((low[X]..=high[X]).map(|column| self.tile_of([column, row])));
        }
    }

    pub fn regions(&self) -> Vec<(u32, Span)> {
        let start = |axis: usize, at: u64| (at << 32).div_ceil(self.cells[axis].into());
        let region = |cell: [u64; 2]| {
            let low = [X, Y].map(|axis| start(axis, cell[axis]) as u32);
            let high = [X, Y].map(|axis| (start(axis, cell[axis] + 1) - 1) as u32);
            Some((self.tile_of(cell), self.frame.unstretch(Span { low, high })?))
        };
        let [columns, rows] = self.cells.map(u64::from);
        (0..columns * rows).filter_map(|at| region([at % columns, at / columns])).collect()
    }

    /// Two corners of the tile's first cell.
    pub fn cell(&self, tile: u32) -> [[f64; 2]; 2] {
        let cell = [tile % self.cells[X].max(1), tile / self.cells[X].max(1)];
        let side = |axis: usize| self.frame.length(axis) as f64 / f64::from(self.cells[axis]);
        [0, 1].map(|far| [X, Y].map(|axis| f64::from(self.frame.low[axis]) + f64::from(cell[axis] + far) * side(axis)))
    }

    fn cell_at(&self, spot: Spot) -> [u64; 2] {
        let spot = self.frame.stretch(spot);
        [X, Y].map(|axis| (u64::from(spot[axis]) * u64::from(self.cells[axis])) >> 32)
    }

    fn tile_of(&self, cell: [u64; 2]) -> u32 {
        ((cell[Y] * u64::from(self.cells[X]) + cell[X]) % u64::from(self.tiles.max(1))) as u32
    }
}
