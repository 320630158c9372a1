//! Strips that are sliced one after another off the west or the south of what is left. The rest is the last tile.
//!
//! A spot belongs to the first strip that takes it, which is the earlier of the first on each axis.

use serde::{Deserialize, Serialize};

use crate::item::{Span, Spot, X, Y};

/// For each axis, the strips in order: the first coordinate beyond each, and its tile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Strips([Vec<(u32, u32)>; 2]);

impl Strips {
    pub fn along(axis: usize, ends: impl IntoIterator<Item = u32>) -> Self {
        let mut strips = Self::default();
        ends.into_iter().for_each(|end| strips.slice(axis, end));
        strips
    }

    pub fn slice(&mut self, axis: usize, end: u32) {
        let tile = self.count() - 1;
        self.0[axis].push((end, tile));
    }

    pub fn count(&self) -> u32 {
        (self.0[X].len() + self.0[Y].len()) as u32 + 1
    }

    #[inline]
    pub fn tile(&self, spot: Spot) -> u32 {
        let [by_x, by_y] = [X, Y].map(|axis| self.onward(axis, spot[axis]).first().map_or(u32::MAX, |strip| strip.1));
        by_x.min(by_y).min(self.count() - 1)
    }

    /// Later strips lie further north-east, so these are all from the one corner's to the other's that start in time.
    pub fn meeting(&self, span: Span, tiles: &mut Vec<u32>) {
        let last = self.tile(span.high);
        for axis in [X, Y] {
            tiles.extend(self.onward(axis, span.low[axis]).iter().map(|strip| strip.1).take_while(|tile| *tile < last));
        }
        tiles.push(last);
    }

    pub fn regions(&self) -> Vec<(u32, Span)> {
        let side = |axis: usize| self.0[axis].iter().map(move |(end, tile)| (*tile, axis, *end));
        let mut strips: Vec<_> = side(X).chain(side(Y)).collect();
        strips.sort_unstable();
        let (mut regions, mut rest) = (Vec::new(), Some(Span::ALL));
        for (tile, axis, end) in strips {
            let [strip, beyond] = rest.map_or([None; 2], |rest| rest.split(axis, end));
            regions.extend(strip.map(|strip| (tile, strip)));
            rest = beyond;
        }
        regions.extend(rest.map(|rest| (self.count() - 1, rest)));
        regions
    }

    fn onward(&self, axis: usize, at: u32) -> &[(u32, u32)] {
        &self.0[axis][self.0[axis].partition_point(|(end, _)| *end <= at)..]
    }
}
