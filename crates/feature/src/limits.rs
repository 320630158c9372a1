//! The limits on what a feature may be. `docs/reference/limits.md` states each.

/// The most bytes that one encoded feature may take.
pub const FEATURE_BYTES: usize = 128 << 20;
/// The most that a feature may take before and after a write together, in a collection that keeps its changes.
pub const CHANGE_BYTES: usize = FEATURE_BYTES - (1 << 20);
/// The most bytes in a text id.
pub const ID_BYTES: usize = 512;
/// The most fields in a collection.
pub const FIELDS: usize = 10_000;
/// The most bytes in a field's name.
pub const FIELD_NAME_BYTES: usize = 1024;
/// The most indexes of a collection.
pub const INDEXES: usize = 32;
