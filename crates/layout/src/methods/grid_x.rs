//! Upright strips of equal width: the first baseline of Zhao, Meng and Lin.

use crate::Item;
use crate::item::Span;
use crate::tiling::{Grid, Tiling};

pub(super) fn build(items: &[Item], tiles: u32) -> Tiling {
    Tiling::Grid(Grid { frame: Span::around(items), cells: [tiles, 1], tiles })
}
