//! One page of a node's store, as rows and as columns, and one block of an index.

#![no_main]

use std::sync::LazyLock;

use meander_query::Matcher;

static MATCHER: LazyLock<Matcher> = LazyLock::new(meander_store::fuzz::matcher);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| meander_store::fuzz::page(bytes, &MATCHER));
