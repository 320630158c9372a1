//! Running part of a plan where the data is.
//!
//! A *fragment* is a large scan with the operators above it that need no rows but its own: filters, projections, joins with
//! a build side that fits in memory, and last a partial aggregate or a top k. Each node runs it on the partitions of which
//! it is the primary. The build sides are worked out once, by the node that was asked, and sent along.
//!
//! A scan reads through the router at the statement's time, so a fragment is right on any node, however partitions move.

mod codec;
mod exec;
mod fragment;
mod serve;

pub use self::fragment::distribute;
pub use self::serve::serve;
