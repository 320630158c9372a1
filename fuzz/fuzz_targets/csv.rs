//! Delimited text, with its encodings, headers, numbers and times.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| meander_fuzz::load_and_export(&[("a.csv", data)]));
