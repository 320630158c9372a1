//! A test of a feature's geometry, prepared for many features.

use std::cell::RefCell;
use std::sync::{Arc, OnceLock};

use meander_columns::encodings::Boxes;
use meander_columns::{Block, Mask};
use meander_geometry::lon_lat_trace::Xy;
use meander_geometry::wkb::{self, Geometry};
use meander_geometry::{Crs, DistanceMeter, Predicate, PreparedGeometry, Rect, meets_window, overlap};

use crate::refinement::{Refinement, Refiner};
use crate::{Damage, QueryError, Spatial, limits};

/// As many boxes as one window in lon/lat becomes.
const FEW_WINDOWS: usize = 4;

/// Which of the features within a box match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    None,
    All,
    /// Each needs [`Matcher::test`](crate::Matcher::test).
    Some,
}

/// The way from a collection's coordinates to degrees, for a position and for WKB.
pub struct ToDegrees {
    pub position: Box<dyn Fn(Xy) -> Option<Xy> + Send + Sync>,
    #[expect(clippy::type_complexity, reason = "an alias would say no more")]
    pub geometry: Box<dyn Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync>,
}

impl std::fmt::Debug for ToDegrees {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ToDegrees")
    }
}

#[derive(Debug)]
pub struct Place {
    boxes: Option<Vec<Rect>>,
    test: Test,
    /// A feature is turned into degrees before it is tested, so its box says nothing.
    in_degrees: bool,
    pub to_degrees: OnceLock<Arc<ToDegrees>>,
}

#[derive(Debug)]
enum Test {
    Anything,
    Window,
    Boxes,
    Geometry(Box<PreparedGeometry>, Predicate),
    Near(DistanceMeter, f64),
    Refined(Box<Refiner>),
    NoGeometry,
    OrNoGeometry(Box<Place>),
}

impl Place {
    pub fn new(spatial: Option<&Spatial>, refinement: Option<&Refinement>, crs: &Crs) -> Result<Self, QueryError> {
        let (boxes, test) = match spatial {
            None => (None, Test::Anything),
            Some(Spatial::Window(window)) => (Some(split_window(window, crs)?), Test::Window),
            Some(Spatial::Boxes(boxes)) => {
                QueryError::check_limit("boxes in a query", boxes.len(), limits::QUERY_BOXES)?;
                (Some(boxes.clone()), Test::Boxes)
            }
            // Unlike a window, it does not wrap around the Earth.
            Some(own) if let Some(rect) = own.as_rectangle().filter(|_| refinement.is_none()) => {
                (Some(vec![rect]), Test::Window)
            }
            Some(Spatial::Geometry { wkb, predicate }) => {
                let prepared = prepare(wkb)?;
                let boxes = (*predicate != Predicate::Disjoint).then(|| vec![*prepared.bounds()]);
                (boxes, Test::Geometry(Box::new(prepared), *predicate))
            }
            Some(Spatial::Near { point, distance }) => {
                let (meter, distance) = (DistanceMeter::new(*point, crs)?, QueryError::check_distance(*distance)?);
                (Some(meter.boxes(distance).collect()), Test::Near(meter, distance))
            }
        };
        let boxes: Option<Vec<_>> = boxes.map(|boxes| boxes.into_iter().filter(|rect| !rect.is_empty()).collect());
        let test = match (refinement, &boxes, test) {
            (Some(refinement), Some(boxes), Test::Window | Test::Boxes) => {
                Test::Refined(Box::new(Refiner::new(refinement, boxes)?))
            }
            (.., test) => test,
        };
        Ok(Self { boxes, ..Self::anywhere(test) })
    }

    fn anywhere(test: Test) -> Self {
        Self { boxes: None, test, in_degrees: false, to_degrees: OnceLock::new() }
    }

    pub fn no_geometry() -> Self {
        Self::anywhere(Test::NoGeometry)
    }

    pub fn or_no_geometry(self) -> Self {
        Self::anywhere(Test::OrNoGeometry(Box::new(self)))
    }

    /// The same test, of features once they are in degrees.
    pub fn in_degrees(self) -> Self {
        Self { in_degrees: true, ..self }
    }

    /// The test that needs [`Place::to_degrees`] to be set, if any does.
    pub fn needing_degrees(&self) -> Option<&Self> {
        match &self.test {
            Test::OrNoGeometry(inner) => inner.needing_degrees(),
            Test::Refined(refiner) if refiner.refinement.lon_lat.is_some() => Some(self),
            _ => self.in_degrees.then_some(self),
        }
    }

    /// Every match's box meets one of these. With `None` a match may be anywhere, or have no box.
    #[inline]
    pub fn boxes(&self) -> Option<&[Rect]> {
        self.boxes.as_deref().filter(|_| !self.in_degrees)
    }

    /// See [`Matcher::judge`](crate::Matcher::judge).
    #[inline]
    pub fn judge(&self, rect: &Rect) -> Verdict {
        let boxes = self.boxes().unwrap_or_default();
        match &self.test {
            Test::Anything => Verdict::All,
            _ if self.in_degrees => Verdict::Some,
            Test::NoGeometry | Test::OrNoGeometry(_) if rect.is_empty() => Verdict::Some,
            Test::OrNoGeometry(inner) => inner.judge(rect),
            Test::NoGeometry => Verdict::None,
            _ if self.boxes.is_some() && (rect.is_empty() || !boxes.iter().any(|own| overlap(own, rect))) => {
                Verdict::None
            }
            Test::Window | Test::Boxes if boxes.iter().any(|own| own.contains(rect)) => Verdict::All,
            Test::Refined(refiner) if refiner.holds(rect) => Verdict::All,
            Test::Window | Test::Boxes | Test::Refined(_) => Verdict::Some,
            Test::Geometry(prepared, predicate) => judge_by_geometry(rect, *predicate, prepared),
            Test::Near(meter, distance) if meter.to_rect(rect) > *distance => Verdict::None,
            Test::Near(meter, distance) if meter.to_far_side(rect) <= *distance => Verdict::All,
            Test::Near(..) => Verdict::Some,
        }
    }

    /// Of some rows of a block, those whose boxes do not rule them out, and of those the ones that are still in doubt.
    pub fn sift(&self, block: &Block, rows: &Mask) -> Result<(Mask, Mask), Damage> {
        let geometries = block.geometries()?;
        if let (Test::Window | Test::Boxes, Some(windows)) = (&self.test, self.boxes())
            && windows.len() <= FEW_WINDOWS
            && let Some(within) = geometries.points_in(rows, windows)
        {
            return Ok((within, Mask::EMPTY));
        }
        let boxes = geometries.boxes(rows);
        let (near, sure) = match (&self.test, self.boxes()) {
            (Test::Window | Test::Boxes, Some(windows)) => compare_boxes(&boxes, windows),
            (_, windows) => {
                let mut near = windows.map_or(Mask::below(rows.len()), |windows| compare_boxes(&boxes, windows).0);
                let mut sure = Mask::EMPTY;
                for at in { near }.iter() {
                    match self.judge(&boxes.get(at)) {
                        Verdict::None => near.remove(at),
                        Verdict::All => sure.insert(at),
                        Verdict::Some => {}
                    }
                }
                (near, sure)
            }
        };
        Ok((rows.select(&near), rows.select(&(near - sure))))
    }

    /// Those of some rows that fail the exact test.
    pub fn failing(&self, block: &Block, rows: &Mask) -> Result<Mask, Damage> {
        if rows.is_empty() { Ok(*rows) } else { block.geometries()?.filter(rows, |wkb| Ok(!self.test(wkb)?)) }
    }

    /// The exact test.
    #[inline]
    pub fn test(&self, stored: &[u8]) -> Result<bool, wkb::Error> {
        match self.to_degrees.get().filter(|_| self.in_degrees) {
            Some(to_degrees) => (to_degrees.geometry)(stored).map_or(Ok(false), |wkb| self.test_as_given(&wkb)),
            None => self.test_as_given(stored),
        }
    }

    fn test_as_given(&self, stored: &[u8]) -> Result<bool, wkb::Error> {
        let boxes = self.boxes.as_deref().unwrap_or_default();
        match (&self.test, wkb::as_point(stored)) {
            (Test::Anything, _) => Ok(true),
            (Test::NoGeometry, _) => Ok(stored.is_empty()),
            (Test::OrNoGeometry(inner), _) => Ok(stored.is_empty() || inner.test(stored)?),
            (Test::Refined(refiner), _) => refiner.test(stored, self.to_degrees.get().map(|own| &*own.position as _)),
            (Test::Window, None) => {
                let geometry = Geometry::read(stored)?;
                Ok(geometry.is_some_and(|geometry| boxes.iter().any(|window| meets_window(geometry, window))))
            }
            (Test::Window | Test::Boxes, _) => wkb::bounds(stored).map(|rect| boxes.iter().any(|own| own.meets(&rect))),
            (Test::Geometry(prepared, predicate), Some(point)) => {
                Ok(predicate.converse().holds_for_point(prepared, point))
            }
            (Test::Geometry(prepared, predicate), None) => {
                thread_local!(static FEATURE: RefCell<PreparedGeometry> = RefCell::default());
                let Some(geometry) = Geometry::read(stored)? else { return Ok(false) };
                // Buffers are kept for the next feature, unless they would pin much memory.
                if stored.len() > 1 << 16 {
                    return Ok(predicate.holds(&PreparedGeometry::new(geometry), prepared));
                }
                Ok(FEATURE.with_borrow_mut(|feature| {
                    feature.set(geometry);
                    predicate.holds(feature, prepared)
                }))
            }
            (Test::Near(meter, limit), _) => Ok(meter.to_geometry(stored)?.is_some_and(|distance| distance <= *limit)),
        }
    }
}

/// The positions of the boxes that meet one of `windows`, and of those that lie within one.
fn compare_boxes(boxes: &Boxes, windows: &[Rect]) -> (Mask, Mask) {
    let (mut meeting, mut within) = (Mask::EMPTY, Mask::EMPTY);
    // A join asks for many boxes, of which few are near one block.
    let around = (windows.len() > FEW_WINDOWS).then(|| Rect::around(boxes.iter()));
    for window in windows.iter().filter(|window| around.is_none_or(|around| around.meets(window))) {
        let Rect { west, south, east, north } = *window;
        let meets = |own: Rect| (own.west <= east) & (own.east >= west) & (own.south <= north) & (own.north >= south);
        let is_in = |own: Rect| (own.west >= west) & (own.east <= east) & (own.south >= south) & (own.north <= north);
        let met = Mask::of(boxes.iter().map(meets));
        meeting = meeting | met;
        let is_decided = met.is_empty() || matches!(boxes, Boxes::Points(_));
        within = within | if is_decided { met } else { met & Mask::of(boxes.iter().map(is_in)) };
    }
    (meeting, within)
}

fn judge_by_geometry(rect: &Rect, predicate: Predicate, prepared: &PreparedGeometry) -> Verdict {
    use Predicate::*;
    match predicate {
        _ if rect.is_empty() => Verdict::Some,
        Contains | Covers | Equals if !rect.contains(prepared.bounds()) => Verdict::None,
        _ if prepared.outline_meets(rect) => Verdict::Some,
        Intersects | Within | CoveredBy if prepared.covers([rect.west, rect.south]) => Verdict::All,
        Disjoint if !prepared.covers([rect.west, rect.south]) => Verdict::All,
        _ => Verdict::None,
    }
}

fn split_window(window: &Rect, crs: &Crs) -> Result<Vec<Rect>, QueryError> {
    let Rect { west, south, east, north } = *window;
    match window.to_array() {
        edges if !edges.iter().all(|edge| edge.is_finite()) => Err(QueryError::NotFinite("the box")),
        _ if south > north => Err(QueryError::UpsideDown { south, north }),
        _ if crs.lon_lat => Ok(window.lon_lat_copies()),
        _ if west <= east => Ok(vec![*window]),
        _ => Err(QueryError::Backwards { west, east }),
    }
}

fn prepare(given: &[u8]) -> Result<PreparedGeometry, QueryError> {
    let normal = wkb::normalise(given)?;
    let geometry = Geometry::read(&normal.bytes)?.ok_or(wkb::Error::Truncated)?;
    let positions = geometry.primitives().map(|primitive| match primitive {
        wkb::Primitive::Point(_) => 1,
        wkb::Primitive::Line(line) => line.len(),
        wkb::Primitive::Polygon(rings) => rings.map(|ring| ring.len()).sum(),
    });
    QueryError::check_limit("positions in the query's geometry", positions.sum(), limits::QUERY_POSITIONS)?;
    Ok(PreparedGeometry::new(geometry))
}
