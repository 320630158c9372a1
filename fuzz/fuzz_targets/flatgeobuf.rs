//! FlatGeobuf's framing, geometries and properties.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| meander_fuzz::load_and_export(&[("a.fgb", data)]));
