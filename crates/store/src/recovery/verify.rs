//! Reads everything back and checks it against what is kept about it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use meander_feature::{Digest, Key, KeyRange, Malformed};
use meander_query::index_key::IndexKey;

use crate::read::merge::{Merge, Offer};
use crate::read::selector::Selector;
use crate::run::Run;
use crate::run::bloom_filter::KeyHash;
use crate::run::index::{BlockEntries, Index};
use crate::run::index_writer::page_keys;
use crate::run::page::{Page, Picked, Spot, Summary};
use crate::run::part_list::{PartInfo, PartList};
use crate::table::replica::Replica;
use crate::table::slice::Slice;
use crate::{Result, View};

impl View {
    /// Checks, in each replica that meets the range, every checksum, the order of the keys, that no key has two
    /// features, the digest against a recount, and the lists and indexes against the pages.
    pub fn verify(&self, range: &KeyRange) -> Result<()> {
        for replica in &self.replicas[self.held(range)?] {
            replica.check(|_| true)?;
            replica.slices.iter().try_for_each(verify_slice)?;
            verify_replica(replica)?;
        }
        Ok(())
    }
}

fn verify_slice(slice: &Slice) -> Result<()> {
    let (run, start, hasher) = (&*slice.run, slice.pages.start, RandomState::new());
    let lists = run.part_lists.iter().map(|(part, extent)| Ok((*part, PartList::read(run, extent, start)?)));
    let lists: BTreeMap<_, _> = lists.collect::<Result<_>>()?;
    // For each index, a sum over the entries that the pages call for.
    let (mut digest, mut sums) = (Digest::default(), vec![0u64; run.indexes.len()]);
    for number in slice.pages.clone() {
        let page = run.page(number)?;
        let is_listed =
            |(part, info)| lists.get(&part).and_then(|list| list.get(number)).is_some_and(|own| own.info == info);
        let are_listed = |block| PartInfo::all(number, block).all(|info| info.is_ok_and(is_listed));
        if agrees_with_footer(run, number, &page) != Ok(true)
            || matches!(&page, Page::Columns(block) if !are_listed(block))
        {
            return Err(run.condemn(number, "its features are out of order or are not those that the file lists"));
        }
        for (index, sum) in run.indexes.iter().zip(&mut sums) {
            page_keys(&page, index.field, |row, class, key| {
                *sum = sum.wrapping_add(hasher.hash_one((class, key, run.pages[number].first + row as u32)));
            })?;
        }
        digest += match slice.live_rows(number) {
            live if live.len() == page.len() => run.pages[number].summary.digest,
            live => Picked::new(page, live).digest()?,
        };
    }
    if digest != slice.digest {
        return Err(run.condemn(start, "the features from here on are not those of the manifest"));
    }
    for (index, sum) in run.indexes.iter().zip(sums) {
        if sum_of_entries(slice, index, &hasher)? != Some(sum) {
            return Err(run.condemn(start, "an index does not agree with the features from here on"));
        }
    }
    Ok(())
}

/// Of those in the slice's pages. `None` if the index is out of order.
fn sum_of_entries(slice: &Slice, index: &Index, hasher: &RandomState) -> Result<Option<u64>> {
    let mut sum = 0u64;
    for section in &index.sections {
        let mut last = None::<IndexKey<'static>>;
        for block in &section.blocks {
            let bytes = slice.run.extent(&block.extent, slice.pages.start)?;
            let Ok(entries) = BlockEntries::read(&bytes, section.class) else { return Ok(None) };
            let keys = (0..entries.len).map(|at| entries.key(at));
            if block.first != entries.key(0) || last.is_some_and(|last| last > block.first) || !keys.clone().is_sorted()
            {
                return Ok(None);
            }
            last = Some(entries.key(entries.len - 1).into_owned());
            for (key, ordinal) in keys.zip((0..).map(|at| entries.ordinal(at))) {
                if slice.pages.contains(&slice.run.page_at(ordinal)) {
                    sum = sum.wrapping_add(hasher.hash_one((section.class, key, ordinal)));
                }
            }
        }
    }
    Ok(Some(sum))
}

fn agrees_with_footer(run: &Run, number: usize, page: &Page) -> Result<bool, Malformed> {
    let (info, next, picked) = (&run.pages[number], run.pages.get(number + 1), Picked::whole(page.clone()));
    let (mut summary, mut last) = (Summary::default(), None::<Key<'_>>);
    for entry in picked.entries() {
        let entry = entry?;
        let key = entry.key();
        if !last.map_or(info.floor <= key, |last| last < key) || !run.filter.may_hold(KeyHash::of(&key)) {
            return Ok(false);
        }
        summary.add(entry.curve, entry.bounds, entry.record.bytes());
        last = Some(key);
    }
    if let (true, Page::Columns(block)) = (info.summary.has_only_points, page) {
        summary.has_only_points = block.geometries()?.are_points();
        if Spot::of(block, summary.bounds)?.as_ref() != info.spot.as_deref() {
            return Ok(false);
        }
    }
    Ok(summary == info.summary && next.zip(last).is_none_or(|(next, last)| last < next.floor))
}

fn verify_replica(replica: &Replica) -> Result<()> {
    let (mut merge, mut digest, mut marks) = (Merge::default(), Digest::default(), 0);
    let (mut last, mut in_order) = (None::<Key<'static>>, true);
    merge.start(&replica.slices, None, Selector::everything())?;
    while !merge.is_done() {
        merge.step(Selector::everything(), |Offer { picked, rows, .. }| {
            for at in rows.iter() {
                let entry = picked.entry(at)?;
                let key = entry.key();
                in_order &= replica.range.contains(&key) && last.as_ref().is_none_or(|last| *last < key);
                digest += Digest::of(entry.curve, entry.record.bytes());
                if replica.is_marked(&key) {
                    digest += Digest::of_mark(&key);
                    marks += 1;
                }
                last = Some(key.into_owned());
            }
            Ok(rows.len())
        })?;
    }
    let cause = match (in_order, digest == replica.digest && marks == replica.marks.len()) {
        (true, true) => return Ok(()),
        (false, _) => "its replica holds a key twice, or one outside its range",
        (_, false) => "its replica's features and marks do not add up to its digest",
    };
    Err(replica.slices.first().map_or(Malformed.into(), |slice| slice.run.condemn(slice.pages.start, cause)))
}
