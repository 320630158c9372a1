//! A binary tree of straight cuts, whose leaves are the tiles.

use serde::{Deserialize, Serialize};

use crate::item::{Span, Spot};

/// The axis, the first coordinate on the high side, and how many tiles the low side has.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Split(pub u8, pub u32, pub u32);

/// Each split is followed by those of its low side, and then by those of its high side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Splits(pub Vec<Split>);

/// A subtree and the number of its first tile.
#[derive(Clone, Copy)]
struct Branch<'a>(&'a [Split], u32);

impl Branch<'_> {
    /// The axis, the coordinate and the two sides, unless this is a leaf.
    #[inline]
    fn fork(self) -> Option<(usize, u32, Self, Self)> {
        let (Split(axis, at, low_tiles), rest) = self.0.split_first()?;
        let (low, high) = rest.split_at_checked(low_tiles.checked_sub(1)? as usize)?;
        Some((usize::from(axis & 1), *at, Self(low, self.1), Self(high, self.1 + low_tiles)))
    }
}

impl Splits {
    pub fn count(&self) -> u32 {
        self.0.len() as u32 + 1
    }

    #[inline]
    pub fn tile(&self, spot: Spot) -> u32 {
        let mut branch = Branch(&self.0, 0);
        while let Some((axis, at, low, high)) = branch.fork() {
            branch = if spot[axis] < at { low } else { high };
        }
        branch.1
    }

    pub fn regions(&self) -> Vec<(u32, Span)> {
        let (mut regions, mut open) = (Vec::new(), vec![(Branch(&self.0, 0), Span::ALL)]);
        while let Some((branch, span)) = open.pop() {
            let Some((axis, at, low, high)) = branch.fork() else {
                regions.push((branch.1, span));
                continue;
            };
            open.extend(
                [low, high].into_iter().zip(span.split(axis, at)).filter_map(|(side, span)| Some((side, span?))),
            );
        }
        regions
    }

    pub fn meeting(&self, span: Span, tiles: &mut Vec<u32>) {
        let (mut next, mut later) = (Some(Branch(&self.0, 0)), Vec::new());
        while let Some(branch) = next.take().or_else(|| later.pop()) {
            match branch.fork() {
                None => tiles.push(branch.1),
                Some((axis, at, _, high)) if span.low[axis] >= at => next = Some(high),
                Some((axis, at, low, high)) => {
                    next = Some(low);
                    later.extend(Some(high).filter(|_| span.high[axis] >= at));
                }
            }
        }
    }
}
