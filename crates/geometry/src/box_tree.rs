//! A packed tree of boxes, for things that already lie in a spatial order.
//!
//! Unlike `rstar`'s, building it is one pass with no sorting, into buffers that are reused. A join builds one for
//! every polygon.

use crate::Rect;
use crate::plane::overlap;

const FANOUT: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct BoxTree {
    leaves: Vec<Rect>,
    /// Each level holds a box around every [`FANOUT`] boxes of the one below. A few leaves need none.
    levels: Vec<Vec<Rect>>,
}

impl BoxTree {
    pub fn fill(&mut self, leaves: impl Iterator<Item = Rect>) {
        self.leaves.clear();
        self.leaves.extend(leaves);
        self.levels.clear();
        loop {
            let below = self.level(self.levels.len());
            if below.len() <= FANOUT {
                return;
            }
            let level = below.chunks(FANOUT).map(|group| Rect::around(group.iter().copied())).collect();
            self.levels.push(level);
        }
    }

    pub fn leaves(&self) -> &[Rect] {
        &self.leaves
    }

    /// Offers, in order, the index of each leaf that meets `rect`, until `found` returns true.
    #[inline]
    pub fn any(&self, rect: &Rect, mut found: impl FnMut(usize) -> bool) -> bool {
        self.descend(self.levels.len(), 0, rect, &mut found)
    }

    fn descend(&self, height: usize, first: usize, rect: &Rect, found: &mut impl FnMut(usize) -> bool) -> bool {
        // Testing the whole group before branching on any of it saves most of the mispredictions.
        let group = self.level(height)[first..].iter().take(FANOUT).enumerate();
        let hits = group.fold(0u32, |hits, (at, child)| hits | u32::from(overlap(child, rect)) << at);
        any_bit(hits, |at| match height {
            0 => found(first + at),
            _ => self.descend(height - 1, (first + at) * FANOUT, rect, found),
        })
    }

    #[inline]
    fn level(&self, height: usize) -> &[Rect] {
        height.checked_sub(1).map_or(&self.leaves, |above| &self.levels[above])
    }
}

/// Offers the position of each bit that is set, from the lowest, until `found` returns true.
#[inline]
pub(crate) fn any_bit(mut bits: u32, mut found: impl FnMut(usize) -> bool) -> bool {
    while bits != 0 {
        if found(bits.trailing_zeros() as usize) {
            return true;
        }
        bits &= bits - 1;
    }
    false
}

/// The place of a box's centre on a Hilbert curve through `within`: an order that suits [`BoxTree::fill`].
pub fn place(rect: &Rect, within: &Rect) -> u32 {
    let (x, y) = rect.centre();
    let cell = |offset: f64, size: f64| (offset / size * f64::from(u16::MAX)) as u16;
    fast_hilbert::xy2h(cell(x - within.west, within.width()), cell(y - within.south, within.height()), 16)
}
