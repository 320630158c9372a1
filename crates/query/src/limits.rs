//! The limits on what a query may be. Those that users meet are in `docs/reference/limits.md`.

/// The most positions in a query's geometry.
pub const QUERY_POSITIONS: usize = 200_000;
/// The most boxes in one selection.
pub const QUERY_BOXES: usize = 1024;
/// The most bytes in a filter's text.
pub const FILTER_BYTES: usize = 1 << 20;
/// How deep a filter's parentheses and `NOT`s may nest.
pub const FILTER_DEPTH: usize = 64;
/// The most conditions in a filter. An `IN` list counts as one.
pub const FILTER_CONDITIONS: usize = 1000;
/// The most characters in a `LIKE` pattern.
pub const PATTERN_CHARACTERS: usize = 1000;
/// The most features that a nearest search returns.
pub const NEAREST: usize = 100_000;
/// The most properties that an answer is ordered by.
pub const SORT_KEYS: usize = 32;
/// The most measures in an aggregation.
pub const MEASURES: usize = 64;
/// The most groups in an aggregation's result.
pub const GROUPS: usize = 1_000_000;
/// The most memory that the groups of one aggregation may take, in bytes.
pub const GROUP_BYTES: usize = 256 << 20;
