//! Reads for a picture, which has room for few of the features and tells from a box whether it needs any in it.

use std::ops::ControlFlow;

use meander_feature::{Digest, Entry, KeyRange};
use meander_geometry::Rect;
use meander_query::{Matcher, Verdict};

use super::selector::Selector;
use crate::run::page::{Picked, Rows};
use crate::{Result, View};

/// Neighbouring rows are tested together first, in groups of these sizes.
const GROUPS: [usize; 3] = [64, 8, 1];

pub trait Thinner {
    /// Whether it has begun to leave features out.
    fn is_thinning(&self) -> bool;

    /// Whether it would leave out every feature within a box.
    fn hides(&self, bounds: &Rect, has_only_points: bool) -> bool;

    fn visit(&mut self, entry: &Entry<'_>) -> ControlFlow<()>;
}

impl View {
    /// Shows the box and the size of each page that has only points, all of which match. It reads none.
    pub fn visit_pages_of_points(&self, range: &KeyRange, matcher: &Matcher, mut visit: impl FnMut(Rect, Digest)) {
        let selector = Selector { matcher: Some(matcher), ..Selector::everything() };
        for slice in self.replicas[self.span(range)].iter().flat_map(|replica| &replica.slices) {
            for number in slice.pages_in(Some(range)) {
                let summary = &slice.run.pages[number].summary;
                let is_whole =
                    slice.is_inside(number, Some(range)) && slice.live_count(number) == summary.digest.features;
                if summary.has_only_points && is_whole && selector.judge(summary) == Verdict::All {
                    visit(summary.bounds.rect(), summary.digest);
                }
            }
        }
    }

    /// Like [`View::visit`], but reads no page and decodes no feature that `thinner` hides.
    pub fn visit_thinned(&self, range: &KeyRange, matcher: &Matcher, thinner: &mut impl Thinner) -> Result<()> {
        let selector = Selector { matcher: Some(matcher), ..Selector::everything() };
        self.each_page(range, selector, |reader, clip, effort| {
            let Some(summary) = reader.next_page().map(|number| reader.slice.run.pages[number].summary) else {
                return Ok(ControlFlow::Continue(()));
            };
            let bounds = summary.bounds.rect();
            if thinner.hides(&bounds, summary.has_only_points) {
                reader.skip();
            } else if let Some(picked) = reader.read(clip, selector, effort)? {
                return visit_page(&picked, summary.has_only_points, thinner);
            }
            Ok(ControlFlow::Continue(()))
        })
    }
}

fn visit_page(picked: &Picked, has_only_points: bool, thinner: &mut impl Thinner) -> Result<ControlFlow<()>> {
    let (rows, boxes) = (Vec::from_iter(picked.rows.iter()), picked.page.boxes(&picked.rows)?);
    let (is_thinning, mut next) = (thinner.is_thinning(), 0);
    while let Some(&at) = rows.get(next) {
        let is_hidden = |size: &usize| {
            let group = boxes[next..].iter().take(*size).copied();
            next % size == 0 && thinner.hides(&Rect::around(group), has_only_points)
        };
        let hidden = GROUPS.into_iter().find(is_hidden);
        next += hidden.unwrap_or(1);
        if hidden.is_none() {
            // Where few are wanted, each is decoded alone.
            let alone = is_thinning.then(|| Picked::new(picked.page.clone(), Rows::only(at)));
            if thinner.visit(&alone.as_ref().unwrap_or(picked).entry(at)?).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
    }
    Ok(ControlFlow::Continue(()))
}
