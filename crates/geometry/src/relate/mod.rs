//! The spatial predicates.
//!
//! These are written here rather than taken from `geo`, whose `relate` rounds the crossings it constructs, panics on
//! invalid rings, misreads collections of overlapping polygons, and cannot share a prepared geometry between threads.
//! Nothing here constructs a point, so every predicate is exact. The tests compare it with `geo` where that is sound.
//!
//! Invalid shapes get the plain reading. A point is inside a polygon if a ray from it crosses the rings an odd number
//! of times, an open ring is closed, a ring with no area is a line, and a line with no length is a point.

mod locate;
mod matrix;
mod predicate;
pub mod prepared;
mod touch;
mod window;

pub use predicate::{Predicate, UnknownPredicate};
pub use prepared::PreparedGeometry;
pub use window::meets_window;

/// Draws numbers below a bound, the same ones in every run.
#[cfg(test)]
fn seeded_random() -> impl FnMut(u64) -> u64 {
    let mut state = 1u64;
    move |below| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) % below
    }
}
