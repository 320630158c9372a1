//! GeoJSON in all its arrangements.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| meander_fuzz::load_and_export(&[("a.geojson", data)]));
