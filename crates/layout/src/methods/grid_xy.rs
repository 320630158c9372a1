//! A grid with more cells than tiles, dealt to them in turn: the second baseline of Zhao, Meng and Lin.

use crate::Item;
use crate::item::Span;
use crate::tiling::{Grid, Tiling};

const CELLS_A_TILE: u32 = 8;

pub(super) fn build(items: &[Item], tiles: u32) -> Tiling {
    let least = (CELLS_A_TILE * tiles - 1).isqrt() + 1;
    // With a common factor, a tile's cells would line up in a few columns.
    let is_coprime =
        |side: &u32| (2..=*side).all(|factor| !side.is_multiple_of(factor) || !tiles.is_multiple_of(factor));
    let side = (least..).find(is_coprime).unwrap_or(least);
    Tiling::Grid(Grid { frame: Span::around(items), cells: [side, side], tiles })
}
