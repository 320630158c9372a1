//! A run file of a node's store. Those in `crates/store/tests/fixtures` make a good first corpus.

#![no_main]

use std::sync::Arc;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    meander_store::fuzz::run_file(file.path(), &Arc::new(meander_store::fuzz::matcher()));
});
