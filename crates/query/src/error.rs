//! Why a query is refused, or fails on a feature.

use meander_feature::{Field, FieldType, Id, Malformed, Record, closest, limits};
use meander_geometry::{OriginError, wkb};

/// The names of columns that a load turns into the geometry.
const COORDINATES: [&str; 8] = ["longitude", "latitude", "lon", "lng", "long", "lat", "x", "y"];
const LISTED_NAMES: usize = 12;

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
    #[error("no feature has the property {name:?}: {hint}")]
    UnknownProperty { name: String, hint: String },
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
    let names = || fields.iter().map(|field| &*field.name);
    let hint = match closest(name, names()) {
        Some(meant) => format!("did you mean {meant:?}?"),
        None if COORDINATES.iter().any(|word| name.eq_ignore_ascii_case(word)) => {
            "coordinates are in the geometry, which a box or S_INTERSECTS tests".into()
        }
        None if fields.is_empty() => "there are no properties".into(),
        None => {
            let listed = Vec::from_iter(names().take(LISTED_NAMES).map(|name| format!("{name:?}")));
            format!("there are {}{}", listed.join(", "), if fields.len() > LISTED_NAMES { " and more" } else { "" })
        }
    };
    Err(QueryError::UnknownProperty { name: name.chars().take(limits::FIELD_NAME_BYTES).collect(), hint })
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
