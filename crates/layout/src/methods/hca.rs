//! Volume is summed for each cell of a coded grid. Light cells are merged in the order of their codes, and a cell
//! heavier than a tile is cut along x or y, its ends joining their neighbours (Yao, Mokbel and others, 2017).

use std::collections::HashMap;

use super::even_starts;
use crate::Item;
use crate::item::{Span, X, Y};
use crate::tiling::{Code, MOST_ORDER, Ranking, Stretches, Tiling};

pub(super) fn build(items: &[Item], tiles: u32, code: Code) -> Tiling {
    let (frame, order) = (Span::around(items), tiles.next_power_of_two().ilog2().clamp(1, MOST_ORDER));
    let coded = || {
        let stretched = items.iter().map(|item| (frame.stretch(item.centre), u64::from(item.volume)));
        stretched.map(|(spot, volume)| (code.of(spot, order), spot, volume))
    };
    let mut cells: HashMap<u32, (u64, Span)> = HashMap::new();
    for (cell, spot, volume) in coded() {
        let point = Span { low: spot, high: spot };
        let (sum, spread) = cells.entry(cell).or_insert((0, point));
        (*sum, *spread) = (*sum + volume, spread.union(point));
    }

    let mean = cells.values().map(|(sum, _)| sum).sum::<u64>() / u64::from(tiles);
    let longer = |spread: &Span| if spread.length(Y) > spread.length(X) { Y } else { X };
    let heavy = cells.iter().filter(|(_, (sum, _))| *sum > mean);
    let axes: HashMap<u32, usize> = heavy.map(|(cell, (_, spread))| (*cell, longer(spread))).collect();
    let light = cells.iter().filter(|(cell, _)| !axes.contains_key(cell));
    let whole = light.map(|(cell, (sum, _))| (u64::from(*cell) << 32, *sum));
    let cut = coded()
        .filter_map(|(cell, spot, volume)| Some((u64::from(cell) << 32 | u64::from(spot[*axes.get(&cell)?]), volume)));
    let starts = even_starts(whole.chain(cut).collect(), tiles);

    let mut upright: Vec<u32> = axes.into_iter().filter(|(_, axis)| *axis == Y).map(|(cell, _)| cell).collect();
    upright.sort_unstable();
    Tiling::Stretches(Stretches { ranking: Ranking::Cells { frame, order, code, upright }, starts, tiles: Vec::new() })
}
