//! Drives the readers of pages and run files with any bytes. Errors are expected; a panic or a hang is a bug.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use meander_feature::{Field, FieldType, Key, KeyRange};
use meander_geometry::{Crs, Rect};
use meander_query::index_key::KeyClass;
use meander_query::{Matcher, Selection};

use crate::disk::codec::Decoder;
use crate::read::selector::Selector;
use crate::run::footer::Footer;
use crate::run::index::BlockEntries;
use crate::run::index_writer::page_keys;
use crate::run::page::{Form, Page, Picked};
use crate::run::part_list::PartInfo;
use crate::run::{ALL_PARTS, Run, Source};
use crate::table::replica::Replica;
use crate::table::slice::Slice;
use crate::{Output, View};

/// A window, and a filter that reads numbers, text and times from the first fields.
#[expect(clippy::expect_used, reason = "the filter is a constant")]
pub fn matcher() -> Matcher {
    let fields = ["a", "b", "c"].map(|name| Field { name: name.into(), field_type: FieldType::Json });
    let filter = Some("a = 7 OR a LIKE 'x%' OR b > 1.5 OR b IS NULL OR c < TIMESTAMP('2024-01-01T00:00:00Z')".into());
    let selection = Selection { filter, ..Selection::window(Rect::new(-73.98, 0.5, 0.5, 40.72)) };
    Matcher::new(&selection, &Crs::planar(), &fields).expect("a valid filter")
}

/// Reads the bytes as a page of either form, and as a block of an index.
pub fn page(bytes: &[u8], matcher: &Matcher) {
    for page in
        [Form::Rows, Form::Columns].into_iter().flat_map(|form| Page::parse(form, Bytes::copy_from_slice(bytes)))
    {
        let (picked, selector) =
            (Picked::whole(page.clone()), Selector { matcher: Some(matcher), ..Selector::everything() });
        let _ = (picked.digest(), page.boxes(&picked.rows), selector.pick(&page, &picked.rows, false));
        let _ = page_keys(&page, 0, |_, _, _| {});
        for at in (0..page.len()).step_by(37) {
            let _ = (page.record(at), page.key(at).map(|key| page.seek(&key)));
        }
        if let Page::Columns(block) = &page {
            PartInfo::all(0, block).for_each(drop);
            let _ = (block.unpacked(), block.decode(&picked.rows.resize(), &ALL_PARTS));
        }
    }
    for entries in [KeyClass::Number, KeyClass::Text].into_iter().flat_map(|class| BlockEntries::read(bytes, class)) {
        (0..entries.len).for_each(|at| drop((entries.key(at), entries.ordinal(at))));
    }
}

/// Opens a run file, and then reads it again without its checksums, which a fuzzer would never get past.
pub fn run_file(path: &Path, matcher: &Arc<Matcher>) {
    let _ = std::fs::File::open(path).and_then(|file| Footer::read(&file, 1));
    let Some(run) = std::fs::read(path).ok().and_then(|file| unchecked(file.into())) else { return };
    let key = run.pages.last().map_or(Key::MIN, |page| page.floor.successor());
    let replica = Arc::new(Replica::new(KeyRange::ALL, vec![Slice::whole(run)], BTreeSet::new()));
    let view = View { replicas: [replica].into() };
    let _ = (view.get(&key), view.verify(&KeyRange::ALL));
    for range in <[_; 2]>::from(KeyRange::ALL.split_at(&key)) {
        let _ = (view.count(&range, matcher), view.visit(&range, matcher, |_| ControlFlow::Continue(())));
        let _ = view.nearest(std::slice::from_ref(&range), |rect| rect.west, |_, _| false, |_| f64::INFINITY);
        let _ = Replica::assemble(&range, &view.replicas);
        let (mut scan, mut entries) =
            (view.scan(&range, matcher.clone(), Output::default().into()), view.entries(&range));
        while scan.fill(&mut Vec::new(), 300, 7).is_ok_and(|filled| !filled.done) {}
        while entries.fill(&mut Vec::new(), 300).is_ok_and(|done| !done) {}
    }
}

fn unchecked(file: Bytes) -> Option<Run> {
    let (body, tail) = file.split_last_chunk::<16>()?;
    let start = body.len().checked_sub(Decoder(tail).u64().ok()? as usize)?;
    let footer = Footer::decode(&body[start..], (*file.get(4)?).into(), start as u64).ok()?;
    (!footer.pages.is_empty()).then(|| Run::new(Source::Memory(file), footer))
}
