//! What a backup's files are called. `docs/guides/backup.md` has the format.
//!
//! Increment 0 is a plain backup. Each increment has its list of checksums at the top, and its other files in a folder with a
//! random name, so that no two runs ever write to the same file. Only a plain backup on a disk has all at the top, as in format 1.

pub const MANIFEST: &str = "manifest.json";
const SUMS: &str = "SHA256SUMS";
const FOLDER: &str = "increment-";

/// An increment's list of checksums, which is written last.
pub fn sums_file(increment: u32) -> String {
    if increment == 0 { SUMS.into() } else { format!("{SUMS}.{increment}") }
}

/// The increment whose list of checksums this is.
pub fn sealed_increment(name: &str) -> Option<u32> {
    let number = if name == SUMS { 0 } else { name.strip_prefix(SUMS)?.strip_prefix('.')?.parse().ok()? };
    Some(number).filter(|number| sums_file(*number) == name)
}

/// What the names of a new increment's files start with.
pub fn new_folder(increment: u32) -> String {
    format!("{FOLDER}{increment}-{:08x}/", rand::random::<u32>())
}

/// The increment that a folder, or a file in one, was written for.
pub fn folder_increment(name: &str) -> Option<u32> {
    let (number, random) = name.split('/').next()?.strip_prefix(FOLDER)?.split_once('-')?;
    number.parse().ok().filter(|_| random.len() == 8 && random.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// In a bucket a file is cut into pieces, of which the first has the file's own name.
pub fn piece(file: &str, number: usize) -> String {
    if number == 0 { file.into() } else { format!("{file}.{number}") }
}

/// What a scan of a collection gave, without what the increments before have. A collection is named by its position in the manifest.
pub fn scan_file(position: usize) -> String {
    format!("{position}.features")
}

/// The buckets of ids in which that scan is not to be trusted, and then their features.
pub fn corrections_file(position: usize) -> String {
    format!("{position}.corrections")
}

/// The fingerprints of the features that the increments before have, and that have since been deleted or changed.
pub fn removed_file(position: usize) -> String {
    format!("{position}.removed")
}
