//! A replica: what a node holds of one range of keys. At most one of its slices has a live copy of any key.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use meander_feature::{Digest, Key, KeyRange, Position};

use super::mark::Mark;
use super::slice::Slice;
use crate::run::bloom_filter::KeyHash;
use crate::run::page::Page;
use crate::{DamagedRange, Error, Result};

#[derive(Clone)]
pub struct Replica {
    pub range: KeyRange,
    pub slices: Vec<Slice>,
    /// Each is the key of a live feature.
    pub marks: Arc<BTreeMap<Key<'static>, Mark>>,
    /// Keys whose features are unknown, because damage kept a change from being applied to them.
    pub damaged_ranges: Vec<(KeyRange, DamagedRange)>,
    pub digest: Digest,
    pub position: Position,
}

impl Replica {
    pub fn new(range: KeyRange, slices: Vec<Slice>, marks: BTreeSet<Key<'static>>) -> Self {
        Self::with_marks(range, slices, marks.into_iter().map(|key| (key, Mark::UNKNOWN)).collect())
    }

    fn with_marks(range: KeyRange, slices: Vec<Slice>, marks: BTreeMap<Key<'static>, Mark>) -> Self {
        let mut digest = Digest::default();
        slices.iter().for_each(|slice| digest += slice.digest);
        marks.keys().for_each(|key| digest += Digest::of_mark(key));
        Self {
            range,
            slices,
            marks: Arc::new(marks),
            damaged_ranges: Vec::new(),
            digest,
            position: Position::default(),
        }
    }

    /// What `sources` hold of `range`, sharing their runs. Keys that damage keeps from being cut out become a fault.
    pub fn assemble(range: &KeyRange, sources: &[Arc<Self>]) -> Result<Self> {
        let (mut slices, mut marks, mut damaged_ranges) = (Vec::new(), BTreeMap::new(), Vec::new());
        for source in sources {
            let Some(common) = source.range.intersection(range) else { continue };
            marks.extend(source.marks_in(&common).map(|(key, mark)| (key.clone(), *mark)));
            for (keys, damage) in &source.damaged_ranges {
                damaged_ranges.extend(keys.intersection(&common).map(|keys| (keys, damage.clone())));
            }
            for slice in &source.slices {
                match if common == source.range { Ok(Some(slice.clone())) } else { slice.cut(&common) } {
                    Ok(part) => slices.extend(part),
                    Err(Error::Damaged(damage)) => damaged_ranges.push((common.clone(), damage)),
                    Err(error) => return Err(error),
                }
            }
        }
        let position = sources.iter().map(|source| source.position).max().unwrap_or_default();
        Ok(Self { damaged_ranges, position, ..Self::with_marks(range.clone(), slices, marks) })
    }

    pub fn faulted(&self, damage: &DamagedRange) -> Self {
        let mut replica = self.clone();
        if !self.damaged_ranges.iter().any(|(keys, _)| *keys == self.range) {
            replica.damaged_ranges = vec![(self.range.clone(), damage.clone())];
        }
        replica
    }

    pub fn marks_in<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a Key<'static>, &'a Mark)> {
        self.marks.range(&range.start..).take_while(|(key, _)| range.ends_after(key))
    }

    pub fn is_marked(&self, key: &Key<'_>) -> bool {
        self.mark(key).is_some()
    }

    pub fn mark(&self, key: &Key<'_>) -> Option<Mark> {
        let marks: &BTreeMap<Key<'_>, Mark> = &self.marks;
        marks.get(key).copied()
    }

    pub fn is_damaged(&self) -> bool {
        !self.damaged_ranges.is_empty() || self.slices.iter().any(Slice::is_damaged)
    }

    /// Fails if the slices cannot be trusted for the keys that `needs` picks out.
    #[inline]
    pub fn check(&self, needs: impl Fn(&KeyRange) -> bool) -> Result<()> {
        let fault = self.damaged_ranges.iter().find(|(keys, _)| needs(keys)).map(|(_, damage)| damage);
        match fault.or_else(|| self.slices.iter().find_map(|slice| slice.run.lost())) {
            Some(damage) => Err(damage.clone().into()),
            None => Ok(()),
        }
    }

    /// Readies a read of `range`, and returns it unless the replica's keys are all in it.
    #[inline]
    pub fn clip<'a>(&self, range: &'a KeyRange) -> Result<Option<&'a KeyRange>> {
        self.check(|keys| keys.meets(range))?;
        Ok((!range.covers(&self.range)).then_some(range))
    }
}

/// Looks keys up in a replica. It keeps each slice's last page, so ascending keys read a page once.
pub struct Finder<'a> {
    replica: &'a Replica,
    /// A slice's position, a page's number and that page.
    recent: Vec<(usize, usize, Page)>,
}

pub struct Found<'a> {
    pub slice: usize,
    pub ordinal: u32,
    pub page: &'a Page,
    pub at: usize,
}

impl<'a> Finder<'a> {
    pub fn new(replica: &'a Replica) -> Self {
        Self { replica, recent: Vec::new() }
    }

    pub fn find(&mut self, key: &Key<'_>) -> Result<Option<Found<'_>>> {
        self.replica.check(|keys| keys.contains(key))?;
        let probe = KeyHash::of(key);
        // The later slices are the smaller ones, and have filters.
        for (position, slice) in self.replica.slices.iter().enumerate().rev() {
            if !slice.run.filter.may_hold(probe) {
                continue;
            }
            let Some(number) = slice.run.page_of(key).filter(|page| slice.pages.contains(page)) else { continue };
            let held = self.load(position, number)?;
            let Some(at) = self.recent[held].2.find(key)? else { continue };
            let ordinal = slice.run.pages[number].first + at as u32;
            if slice.is_live(ordinal) {
                return Ok(Some(Found { slice: position, ordinal, page: &self.recent[held].2, at }));
            }
        }
        Ok(None)
    }

    fn load(&mut self, slice: usize, number: usize) -> Result<usize> {
        match self.recent.iter().position(|held| held.0 == slice) {
            Some(held) if self.recent[held].1 == number => return Ok(held),
            Some(held) => drop(self.recent.swap_remove(held)),
            None => {}
        }
        self.recent.push((slice, number, self.replica.slices[slice].run.page_by_key(number)?));
        Ok(self.recent.len() - 1)
    }
}
