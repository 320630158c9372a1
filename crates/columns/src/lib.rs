//! Features as columns: the form in which sealed files hold them, and in which answers travel. No I/O.
//!
//! A [`Block`] is up to [`BLOCK_ROWS`] neighbouring features. Each of its parts (the ids, the geometry, one field) can be
//! read without the others, and each row without its neighbours. A block gives back the very bytes of the records that
//! it was made from. No reader trusts its input: whatever the bytes are, the outcome is a value or [`Malformed`].
//! `docs/internals/storage.md` has the layout.

mod block;
mod block_writer;
mod byte_list;
mod cells;
mod column;
mod column_writer;
mod decoded;
pub mod encodings;
mod keys;
mod mask;
mod records;
mod segment;
#[cfg(test)]
mod tests;

pub use block::{BLOCK_ROWS, Block, Part, Parts};
pub use block_writer::BlockWriter;
pub use byte_list::ByteList;
pub use cells::{Cells, Values};
pub use decoded::{Decoded, DecodedProperties};
pub use keys::Keys;
pub use mask::{Mask, RowSet};
use meander_feature::Malformed;
pub use segment::{Segment, Segments};

type Result<T, E = Malformed> = std::result::Result<T, E>;
