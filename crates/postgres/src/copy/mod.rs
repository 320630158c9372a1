//! COPY's three formats. The csv crate cannot serve here: it does not say whether a field was quoted, which tells an empty
//! text from a null.

mod column;
mod reader;
mod writer;

pub use self::reader::Reader;
pub use self::writer::Writer;

/// How the binary format starts. Flags and the length of an extension follow, of 4 bytes each.
const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
/// A line that ends the data.
const END: &[u8] = b"\\.";
/// In the text format, the letter after a backslash and what the two stand for.
const ESCAPES: [(u8, u8); 6] = [(b'b', 8), (b'f', 12), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'v', 11)];
