//! A .shp, a .dbf and a .shx, with `NEXT` between them.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut files, mut rest) = (Vec::new(), data);
    for name in ["a.shp", "a.dbf", "a.shx"] {
        let end = rest.windows(4).position(|word| word == b"NEXT").unwrap_or(rest.len());
        files.push((name, &rest[..end]));
        rest = rest.get(end + 4..).unwrap_or_default();
    }
    meander_fuzz::load_and_export(&files);
});
