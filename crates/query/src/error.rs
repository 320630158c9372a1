//! Why a query is refused, or fails on a feature.

use meander_feature::{Field, FieldType, Id, Malformed, Record};
use meander_geometry::{OriginError, wkb};

/// A request that cannot be run as it stands. Asking again will not help.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum QueryError {
    #[error("{0} must be given in finite numbers")]
    NotFinite(&'static str),
    #[error("the box's south edge, {south}, is north of its north edge, {north}: the order is W,S,E,N")]
    UpsideDown { south: f64, north: f64 },
    #[error(
        "the box's west edge, {west}, is east of its east edge, {east}: only a lon/lat box can cross the antimeridian"
    )]
    Backwards { west: f64, east: f64 },
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error("a distance must be zero or more, not {0}")]
    Distance(f64),
    #[error("a grid's cell size must be more than zero, not {0}")]
    CellSize(f64),
    #[error("the query's geometry is unusable: {0}")]
    Geometry(#[from] wkb::Error),
    #[error("too many {what}: the limit is {limit}")]
    Limit { what: &'static str, limit: usize },
    /// `at` counts characters from 1. `excerpt` is two lines: the text around that place, and a caret under it.
    #[error("in the filter at character {at}: {problem}\n{excerpt}")]
    Filter { at: usize, problem: String, excerpt: String },
    #[error("no feature has the property {name:?}{}", .nearest.as_ref().map_or(String::new(), |n| format!(": did you mean {n:?}?")))]
    UnknownProperty { name: String, nearest: Option<String> },
    #[error("property {0:?} does not hold numbers, so it has no sum or average")]
    NotSummable(String),
    #[error("{0:?} is not an order: write PROPERTY, PROPERTY:asc or PROPERTY:desc")]
    Order(String),
    #[error("property {name:?} holds {field_type} values, and the one given is not such a value")]
    Unfit { name: String, field_type: FieldType },
}

impl QueryError {
    /// Refuses a `count` of `what` that is over `limit`.
    pub fn check_limit(what: &'static str, count: usize, limit: usize) -> Result<(), Self> {
        if count > limit { Err(Self::Limit { what, limit }) } else { Ok(()) }
    }

    pub(crate) fn check_distance(distance: f64) -> Result<f64, Self> {
        if distance >= 0.0 { Ok(distance) } else { Err(Self::Distance(distance)) }
    }
}

/// The position of the field called `name`.
pub fn find_field(fields: &[Field], name: &str) -> Result<u32, QueryError> {
    if let Some(position) = fields.iter().position(|field| field.name == name) {
        return Ok(position as u32);
    }
    // The edit distance is quadratic, and the start of a long name is enough to recognise it.
    let start = |name: &str| name.chars().take(64).collect::<String>().to_lowercase();
    let wanted = start(name);
    let nearest = fields.iter().min_by_key(|field| strsim::osa_distance(&wanted, &start(&field.name)));
    let name = name.chars().take(meander_feature::limits::FIELD_NAME_BYTES).collect();
    Err(QueryError::UnknownProperty { name, nearest: nearest.map(|field| field.name.clone()) })
}

/// A stored feature that a query could not read.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("feature {id} cannot be read: {cause}")]
pub struct FeatureError {
    pub id: Id<'static>,
    pub cause: Damage,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Damage {
    #[error(transparent)]
    Geometry(#[from] wkb::Error),
    #[error(transparent)]
    Encoding(#[from] Malformed),
}

impl FeatureError {
    #[cold]
    pub fn new(record: &Record<'_>, cause: impl Into<Damage>) -> Self {
        Self { id: record.id().into_owned(), cause: cause.into() }
    }
}
