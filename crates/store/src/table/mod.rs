//! What a table holds, and how that changes.

mod append;
pub mod mark;
pub mod operation;
pub mod replica;
pub mod slice;
pub mod write;
