//! The limits on files, beyond those of [`meander_feature::limits`] on features.

/// The most bytes in one CSV row or one GeoJSON feature. Text takes up to three times the room of WKB.
pub const ROW_BYTES: usize = 384 << 20;
/// How deep JSON may nest within one feature, and XML within a file.
pub const JSON_DEPTH: usize = 100;
/// How many zips and gzips may lie one within another.
pub const ARCHIVE_DEPTH: usize = 3;
/// The most entries in one zip.
pub const ARCHIVE_ENTRIES: usize = 100_000;
/// A file may unpack to this many times its size. Deflate reaches 1,032 only on bytes that are all the same.
pub const UNPACKED_RATIO: u64 = 400;
/// However small a file is, it may unpack to this many bytes.
pub const UNPACKED_FLOOR: u64 = 512 << 20;
