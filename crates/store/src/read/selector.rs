//! Decides which pages a matcher needs, and which features of a page it takes.

use std::collections::BTreeSet;

use crate::run::page::Rows;
use meander_columns::Parts;
use meander_feature::{Bounds, KeyRange};
use meander_geometry::Rect;
use meander_query::{Matcher, Verdict};

use crate::Result;
use crate::run::ALL_PARTS;
use crate::run::page::{Page, Picked, Summary};
use crate::table::slice::Slice;

/// A block counts for at least this share of its volume, which bounds the work and the memory that decoding it takes.
pub const MOST_EXPANSION: usize = 4;

/// What a read has taken so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effort {
    /// The features that were not ruled out by their page's box, its minima and maxima, or an index.
    pub examined: u64,
    /// The fields whose indexes were used.
    pub indexes: BTreeSet<u32>,
    /// About how many bytes were read.
    pub bytes: usize,
}

#[derive(Clone, Copy)]
pub struct Selector<'a> {
    /// With none, every feature is taken.
    pub matcher: Option<&'a Matcher>,
    /// The parts of a block that the caller reads of its matches.
    pub output: &'a Parts,
}

impl Selector<'_> {
    pub fn everything() -> Self {
        Self { matcher: None, output: &ALL_PARTS }
    }

    /// The pages of a slice that the R-tree leads to, last first, unless a match may be anywhere.
    pub fn pages(self, slice: &Slice, clip: Option<&KeyRange>) -> Option<Vec<u32>> {
        let (boxes, mut found) = (self.matcher?.boxes()?, Vec::new());
        for window in boxes.iter().map(Bounds::around).filter(|window| window.meets(slice.bounds)) {
            slice.run.search(slice.pages_in(clip), window, &mut found);
        }
        found.sort_unstable_by(|a, b| b.cmp(a));
        found.dedup();
        Some(found)
    }

    /// What a page's box says about its features.
    pub fn judge(self, summary: &Summary) -> Verdict {
        self.judge_by(summary, Matcher::judge)
    }

    /// Whether a page's box shows that its features are all in the right place, whatever the filter says.
    pub fn is_in_place(self, summary: &Summary) -> bool {
        self.judge_by(summary, Matcher::judge_place) == Verdict::All
    }

    fn judge_by(self, summary: &Summary, judge: fn(&Matcher, &Rect) -> Verdict) -> Verdict {
        let Some(matcher) = self.matcher else { return Verdict::All };
        let verdict = judge(matcher, &summary.bounds.rect());
        if summary.has_boxless && verdict != judge(matcher, &Rect::EMPTY) { Verdict::Some } else { verdict }
    }

    /// The matches among some rows of a page. Of a block it needs the filter's parts, and the geometry unless the rows
    /// are `in_place`. `None` means that some feature cannot be read, which [`Selector::pick_each`] will name.
    pub fn pick(self, page: &Page, rows: &Rows, in_place: bool) -> Option<Rows> {
        match (self.matcher, page) {
            (None, _) => Some(*rows),
            (Some(matcher), Page::Columns(block)) => {
                matcher.select(block, &rows.resize(), in_place).ok().map(|rows| rows.resize())
            }
            (Some(_), Page::Rows(_)) => self.pick_each(page, rows).ok(),
        }
    }

    /// The same for a whole page, by testing one record after another.
    pub fn pick_each(self, page: &Page, rows: &Rows) -> Result<Rows> {
        let (Some(matcher), mut rows) = (self.matcher, *rows) else { return Ok(*rows) };
        if let (Page::Rows(page), Some(boxes)) = (page, matcher.boxes()) {
            rows = rows & page.near(boxes.iter().map(Bounds::around).fold(Bounds::EMPTY, Bounds::union));
        }
        let (picked, rects) = (Picked::new(page.clone(), rows), page.boxes(&rows)?);
        for (at, rect) in picked.rows.iter().zip(rects) {
            let verdict = matcher.judge(&rect);
            if verdict == Verdict::None || verdict == Verdict::Some && !matcher.test(&picked.entry(at)?.record)? {
                rows.remove(at);
            }
        }
        Ok(rows)
    }
}
