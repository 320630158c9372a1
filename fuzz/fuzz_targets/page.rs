//! One page of a node's store.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meander_store::fuzz::page(bytes));
