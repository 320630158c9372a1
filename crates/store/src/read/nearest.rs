//! Best-first search over trees, pages, groups of rows and features.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::rc::Rc;

use crate::run::page::Rows;
use meander_feature::{Bounds, Entry, Id, KeyRange, RangeSet};
use meander_geometry::Rect;
use rstar::{ParentNode, RTreeNode};

use crate::run::page::{Page, Picked};
use crate::run::rtree::{self, Leaf};
use crate::table::slice::Slice;
use crate::{Result, View};

/// So many neighbouring rows share a box, so that few of a page are measured or decoded.
const GROUP_ROWS: usize = 16;

impl View {
    /// Shows `visit` the features that have a box, in the order of their boxes' lower bounds.
    ///
    /// `lower_bound` is at most the distance to anything in a box. `visit` returns the distance beyond which it wants
    /// nothing more, and the search ends when every bound that is left exceeds it. Ties are shown in about the order of
    /// their ids. `rules_out` says whether nothing is wanted on a point that has this id or a later one.
    pub fn nearest(
        &self,
        ranges: &[KeyRange],
        lower_bound: impl Fn(&Rect) -> f64,
        rules_out: impl Fn([f64; 2], &Id<'_>) -> bool,
        mut visit: impl FnMut(&Entry<'_>) -> f64,
    ) -> Result<()> {
        let ranges: RangeSet = ranges.iter().cloned().collect();
        let mut queue = Queue { heap: BinaryHeap::new(), lower_bound, cut_off: f64::INFINITY };
        for range in ranges.ranges() {
            for position in self.held(range)? {
                let replica = &self.replicas[position];
                let clip = replica.clip(range)?;
                for slice in replica.slices.iter().filter(|slice| slice.bounds.is_box()) {
                    queue.push(&slice.bounds.rect(), Step::Slice(Part { position, slice, clip }));
                }
            }
        }
        while let Some(Queued { bound, step, .. }) = queue.heap.pop() {
            if bound > queue.cut_off {
                break;
            }
            match step {
                Step::Slice(part) => match &part.slice.run.tree {
                    Some(tree) => queue.push_children(part, tree.root()),
                    None => part.slice.pages_in(part.clip).for_each(|page| queue.push_page(part, page)),
                },
                Step::Node(part, node) => queue.push_children(part, node),
                Step::Page(part, number) => match &part.slice.run.pages[number].spot {
                    None => queue.push_groups(part, number)?,
                    Some(spot) if rules_out(spot.point, &spot.least_id) => {}
                    Some(spot) => {
                        let (page, rows) = part.read(number)?;
                        for at in rows.iter() {
                            let picked = Picked::new(page.clone(), Rows::only(at));
                            let entry = picked.entry(at)?;
                            if queue.cut_off < bound || rules_out(spot.point, &entry.record.id()) {
                                break;
                            }
                            queue.cut_off = visit(&entry);
                        }
                    }
                },
                Step::Group(open, span) => queue.push_features(&open, span),
                Step::Features(page, mut features) => {
                    if let Some(Queued { step: at, .. }) = features.pop() {
                        queue.cut_off = visit(&page.entry(at)?);
                    }
                    queue.push_rest(page, features);
                }
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Part<'a> {
    /// That of its replica.
    position: usize,
    slice: &'a Slice,
    clip: Option<&'a KeyRange>,
}

impl Part<'_> {
    /// A page, and the rows of the features that count.
    fn read(self, number: usize) -> Result<(Page, Rows)> {
        let page = self.slice.run.page(number)?;
        let rows = self.slice.live_rows(number) & self.slice.rows_in(number, &page, self.clip)?;
        Ok((page, rows))
    }
}

enum Step<'a> {
    Slice(Part<'a>),
    Node(Part<'a>, &'a ParentNode<Leaf>),
    Page(Part<'a>, usize),
    /// Some positions among a page's features.
    Group(Rc<OpenPage>, Range<usize>),
    /// A group's features that are left, nearest first.
    Features(Box<Picked>, BinaryHeap<Queued<usize>>),
}

struct OpenPage {
    page: Page,
    /// The rows of the features that count, and their boxes.
    rows: Vec<usize>,
    boxes: Vec<Rect>,
}

/// Ordered so that a heap yields the least bound first.
struct Queued<T> {
    bound: f64,
    /// Of equal bounds the least comes first. Slices and pages are thus taken in key order, each to its end.
    order: u64,
    step: T,
}

impl<T> Ord for Queued<T> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.bound.total_cmp(&self.bound).then(other.order.cmp(&self.order))
    }
}

impl<T> PartialOrd for Queued<T> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Queued<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Queued<T> {}

struct Queue<'a, F> {
    heap: BinaryHeap<Queued<Step<'a>>>,
    lower_bound: F,
    cut_off: f64,
}

impl<'a, F: Fn(&Rect) -> f64> Queue<'a, F> {
    /// `None` when the box is beyond the cut-off. A bound that is not a number rules nothing out.
    #[inline]
    fn bound(&self, rect: &Rect) -> Option<f64> {
        let bound = (self.lower_bound)(rect).max(f64::NEG_INFINITY);
        if bound > self.cut_off { None } else { Some(bound) }
    }

    fn push(&mut self, rect: &Rect, step: Step<'a>) {
        let order = match step {
            Step::Slice(part) | Step::Node(part, _) => (part.position as u64) << 32,
            Step::Page(part, number) => ((part.position as u64) << 32) + number as u64 + 1,
            Step::Group(..) | Step::Features(..) => 0,
        };
        self.heap.extend(self.bound(rect).map(|bound| Queued { bound, order, step }));
    }

    fn push_children(&mut self, part: Part<'a>, node: &'a ParentNode<Leaf>) {
        let pages = part.slice.pages_in(part.clip);
        for child in node.children() {
            match child {
                RTreeNode::Parent(node) => self.push(&rtree::unclamped(node.envelope()), Step::Node(part, node)),
                RTreeNode::Leaf(leaf) if pages.contains(&(leaf.data as usize)) => {
                    self.push_page(part, leaf.data as usize);
                }
                RTreeNode::Leaf(_) => {}
            }
        }
    }

    fn push_page(&mut self, part: Part<'a>, number: usize) {
        let bounds = part.slice.run.pages[number].summary.bounds;
        if bounds.is_box() {
            self.push(&bounds.rect(), Step::Page(part, number));
        }
    }

    fn push_groups(&mut self, part: Part<'a>, number: usize) -> Result<()> {
        if part.slice.live_count(number) == 0 {
            return Ok(());
        }
        let (page, rows) = part.read(number)?;
        let mut listed = Vec::with_capacity(rows.len());
        listed.extend(rows.iter());
        let open = Rc::new(OpenPage { boxes: page.boxes(&rows)?, rows: listed, page });
        for (start, boxes) in (0..).step_by(GROUP_ROWS).zip(open.boxes.chunks(GROUP_ROWS)) {
            let around = Bounds::around(&Rect::around(boxes.iter().copied()));
            if around.is_box() {
                self.push(&around.rect(), Step::Group(open.clone(), start..start + boxes.len()));
            }
        }
        Ok(())
    }

    fn push_features(&mut self, open: &OpenPage, span: Range<usize>) {
        let boxed = span.map(|at| (open.rows[at], Bounds::around(&open.boxes[at]))).filter(|(_, own)| own.is_box());
        let features: Vec<_> =
            boxed.filter_map(|(step, own)| Some(Queued { bound: self.bound(&own.rect())?, order: 0, step })).collect();
        let rows: Rows = features.iter().map(|feature| feature.step).collect();
        self.push_rest(Box::new(Picked::new(open.page.clone(), rows)), features.into());
    }

    fn push_rest(&mut self, page: Box<Picked>, features: BinaryHeap<Queued<usize>>) {
        if let Some(bound) = features.peek().map(|next| next.bound) {
            self.heap.push(Queued { bound, order: 0, step: Step::Features(page, features) });
        }
    }
}
