//! A selection, checked against a collection and prepared for testing many features.

use std::cmp::Ordering;
use std::sync::Arc;

use meander_columns::{Block, Mask, Parts};
use meander_feature::{Field, Record};
use meander_geometry::lon_lat_trace::Xy;
use meander_geometry::{Crs, Rect};

use crate::filter::{Condition, Filter, Operand, Scope};
use crate::place::{Place, ToDegrees};
use crate::scalar::Scalar;
use crate::{Damage, FeatureError, Lookup, QueryError, Selection, TimeComparison, Verdict};

#[derive(Debug)]
pub struct Matcher {
    place: Arc<Place>,
    filter: Option<Filter>,
}

impl Matcher {
    pub fn new(selection: &Selection, crs: &Crs, fields: &[Field]) -> Result<Self, QueryError> {
        let place = || Place::new(selection.spatial.as_ref(), selection.refinement.as_ref(), crs);
        let place = match selection {
            Selection { without_geometry: true, .. } => Place::no_geometry(),
            Selection { or_without_geometry: true, .. } => place()?.or_no_geometry(),
            _ => place()?,
        };
        let scope = Scope { fields, crs, in_degrees: selection.filter_in_degrees };
        let filter = selection.filter.as_deref().map(|text| Filter::parse(text, scope)).transpose()?;
        let equal = |filter, (name, value): &(String, String)| Filter::and_equal(filter, name, value, fields).map(Some);
        Ok(Self { place: place.into(), filter: selection.equal.iter().try_fold(filter, equal)? })
    }

    /// For the matches that also meet these conditions.
    pub(crate) fn narrowed(&self, mut conditions: Vec<Condition>) -> Self {
        conditions.extend(self.filter.as_ref().map(|filter| filter.condition.clone()));
        let filter = (!conditions.is_empty()).then(|| Filter::new(Condition::Junction(false, conditions), Vec::new()));
        Self { place: self.place.clone(), filter }
    }

    /// For the matches in which a field is a number above `limit`, or with `is_above` false for all the others.
    pub fn with_limit(&self, field: u32, limit: i64, is_above: bool) -> Self {
        let above =
            Condition::Compare(Operand::Property(field), Ordering::is_gt, Operand::Literal(Scalar::Integer(limit)));
        self.narrowed(vec![if is_above { above } else { Condition::NotTrue(above.into()) }])
    }

    fn places_in_degrees(&self) -> impl Iterator<Item = &Place> {
        let in_filter = self.filter.iter().flat_map(|filter| &filter.places);
        in_filter.chain([&self.place]).filter_map(|place| place.needing_degrees())
    }

    /// Whether it has a window or a geometry in degrees, for which [`Matcher::set_to_degrees`] must come before a test.
    pub fn needs_degrees(&self) -> bool {
        self.places_in_degrees().next().is_some()
    }

    /// Gives it the way to degrees, for a position and for WKB.
    pub fn set_to_degrees(
        &mut self,
        position: impl Fn(Xy) -> Option<Xy> + Send + Sync + 'static,
        geometry: impl Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) {
        let to_degrees = Arc::new(ToDegrees { position: Box::new(position), geometry: Box::new(geometry) });
        self.places_in_degrees().for_each(|place| drop(place.to_degrees.set(to_degrees.clone())));
    }

    /// Where the filter compares a date or a time with a property whose type does not promise any.
    pub fn time_comparisons(&self) -> &[TimeComparison] {
        self.filter.as_ref().map_or(&[], |filter| &filter.time_comparisons)
    }

    /// Whether its filter has a geometry in it.
    pub fn has_spatial_filter(&self) -> bool {
        self.filter.as_ref().is_some_and(|filter| !filter.places.is_empty())
    }

    /// Every match's box meets one of these. With `None` a match may be anywhere, or have no box.
    #[inline]
    pub fn boxes(&self) -> Option<&[Rect]> {
        self.place.boxes().or_else(|| self.filter.as_ref()?.boxes.as_deref())
    }

    /// Speaks for all features whose geometry is not empty and lies within `rect`.
    ///
    /// An empty `rect` stands for the features that have no box, so it may be passed like any other.
    #[inline]
    pub fn judge(&self, rect: &Rect) -> Verdict {
        match (self.place.judge(rect), &self.filter) {
            (Verdict::None, _) => Verdict::None,
            (verdict, None) => verdict,
            (verdict, Some(filter)) => match filter.judge(rect) {
                Verdict::All => verdict,
                other => other,
            },
        }
    }

    /// The same, leaving the filter aside.
    #[inline]
    pub fn judge_place(&self, rect: &Rect) -> Verdict {
        self.place.judge(rect)
    }

    /// The parts of a block that its filter reads, if it has one.
    pub fn filter_parts(&self) -> Option<&Parts> {
        self.filter.as_ref().map(|filter| &filter.parts)
    }

    /// What its filter demands of single fields, if it has one.
    pub fn lookup(&self) -> Option<&Lookup> {
        self.filter.as_ref().map(Filter::lookup)
    }

    /// The exact test.
    #[inline]
    pub fn test(&self, record: &Record<'_>) -> Result<bool, FeatureError> {
        let passes = |filter: &Filter| filter.test(record).map_err(|cause| FeatureError::new(record, cause));
        Ok(self.filter.as_ref().map_or(Ok(true), passes)?
            && self.place.test(record.geometry()).map_err(|cause| FeatureError::new(record, cause))?)
    }

    /// Those of some rows that pass [`Matcher::test`]. The block must have the filter's parts, and its geometry unless
    /// the rows are known to be `in_place`.
    pub fn select(&self, block: &Block, rows: &Mask, in_place: bool) -> Result<Mask, Damage> {
        let (mut rows, in_doubt) = if in_place { (*rows, Mask::EMPTY) } else { self.place.sift(block, rows)? };
        if let Some(filter) = &self.filter {
            rows = filter.condition.rows(block, rows, true)?;
        }
        Ok(rows - self.place.failing(block, &(rows & in_doubt))?)
    }
}
