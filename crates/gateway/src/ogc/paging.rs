//! Steps through the matches of `items`, always in the same order: along the curve, and then, since the standard has
//! them match every `bbox`, the features with no geometry. With `sortby`, those take their places among the rest.

use std::fmt;
use std::str::FromStr;

use meander_catalog::{ClusterError, Collection};
use meander_crs::LonLat;
use meander_feature::{Field, Record, Records};
use meander_geometry::wkb;
use meander_query::{Matcher, Projection, Selection, SortKey, Verdict};
use meander_router::{Cursor, Query, Router};

pub struct Pager<'a> {
    router: &'a Router,
    with_geometry: Query,
    without_geometry: Option<Query>,
    /// Tests a refined window again, since a node of release 0.1 gives all of its candidates.
    recheck: Option<Matcher>,
}

/// Where the next page starts. It names keys, so paging stays exact while partitions move.
#[derive(Clone, Default)]
pub struct Place {
    /// Counting can cost as much as reading everything, so the first page's count is handed on.
    pub matched: u64,
    cursor: Option<Cursor>,
    stage: Stage,
    /// The hashes of the ids that the first page gave ahead of their turn.
    pub given: Vec<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    WithGeometry,
    WithoutGeometry,
    Done,
}

impl<'a> Pager<'a> {
    pub fn new(
        router: &'a Router,
        collection: &Collection,
        mut selection: Selection,
        order: Vec<SortKey>,
    ) -> Result<Self, ClusterError> {
        if !order.is_empty() {
            selection.or_without_geometry = selection.spatial.is_some();
            let with_geometry = Query::new(&collection.name).selection(selection).order_by(order);
            return Ok(Self { router, with_geometry, without_geometry: None, recheck: None });
        }
        let window = Selection {
            spatial: selection.spatial.clone(),
            refinement: selection.refinement.clone(),
            ..Selection::default()
        };
        let recheck = window.refinement.as_ref().map(|_| LonLat::matcher(&window, &collection.crs, &[]));
        let with_geometry = Query::new(&collection.name).selection(selection);
        let without_geometry = window.spatial.map(|_| with_geometry.clone().without_geometry(collection));
        Ok(Self {
            router,
            with_geometry,
            without_geometry,
            recheck: recheck.transpose().map_err(ClusterError::invalid)?,
        })
    }

    pub async fn start(&self) -> Result<Place, ClusterError> {
        let queries = [&self.with_geometry].into_iter().chain(&self.without_geometry);
        let counts = futures::future::try_join_all(queries.map(|query| self.router.count(query)).collect::<Vec<_>>());
        Ok(Place { matched: counts.await?.iter().map(|count| count.features).sum(), ..Place::default() })
    }

    /// Passes over as many as `most` features, and says how many there were.
    pub async fn skip(&self, place: &mut Place, most: u64) -> Result<u64, ClusterError> {
        let projection = Projection { omit_geometry: self.recheck.is_none(), ..Projection::ids() };
        self.read(place, most, projection, |_, _| Ok(true)).await
    }

    /// Gives as many as `most` features to `request`, and says how many. It stops soon after `request` says false.
    pub async fn read(
        &self,
        place: &mut Place,
        most: u64,
        projection: Projection,
        mut request: impl FnMut(&[Field], &Record<'_>) -> Result<bool, ClusterError> + Send,
    ) -> Result<u64, ClusterError> {
        let (mut taken, mut has_room) = (0, true);
        while taken < most && has_room {
            let (query, following) = match (place.stage, &self.without_geometry) {
                (Stage::WithGeometry, _) => (&self.with_geometry, Stage::WithoutGeometry),
                (Stage::WithoutGeometry, Some(query)) => (query, Stage::Done),
                _ => break,
            };
            let (query, mut wanted) = (query.clone().projection(projection.clone()), most - taken);
            let query = match place.cursor.take() {
                None => query.limit(wanted).ordered(true),
                cursor => query.page(wanted, cursor),
            };
            let mut features = self.router.query(&query).await?;
            while has_room && let Some(batch) = features.next().await? {
                wanted = wanted.saturating_sub(batch.len() as u64);
                for record in Records(batch.records()?) {
                    let record = record?;
                    if self.is_due(place, &record)? {
                        taken += 1;
                        has_room &= request(batch.fields(), &record)?;
                    }
                }
            }
            place.cursor = features.cursor().filter(|_| wanted == 0 || !has_room);
            if place.cursor.is_none() {
                place.stage = following;
            }
        }
        Ok(taken)
    }

    fn is_due(&self, place: &Place, record: &Record<'_>) -> Result<bool, ClusterError> {
        if let Some(matcher) = self.recheck.as_ref().filter(|_| place.stage == Stage::WithGeometry) {
            let bounds = wkb::bounds(record.geometry()).map_err(ClusterError::internal)?;
            return Ok(matcher.judge(&bounds) == Verdict::All || matcher.test(record).map_err(ClusterError::internal)?);
        }
        Ok(place.given.is_empty() || !place.given.contains(&record.id().spread()))
    }
}

const WITHOUT_GEOMETRY: &str = "rest";

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.", self.matched)?;
        self.cursor.iter().try_for_each(|cursor| cursor.fmt(f))?;
        if self.stage != Stage::WithGeometry {
            write!(f, ".{WITHOUT_GEOMETRY}")?;
        }
        self.given.iter().try_for_each(|hash| write!(f, ".{hash:x}"))
    }
}

impl FromStr for Place {
    type Err = ClusterError;

    fn from_str(text: &str) -> Result<Self, ClusterError> {
        let unfit = || ClusterError::invalid("this is not a cursor: follow, unchanged, the last page's next link");
        let mut parts = text.split('.');
        let matched = parts.next().and_then(|count| count.parse().ok()).ok_or_else(unfit)?;
        let cursor = Some(parts.next().ok_or_else(unfit)?).filter(|cursor| !cursor.is_empty());
        let mut place = Self { matched, cursor: cursor.map(str::parse).transpose()?, ..Self::default() };
        for part in parts {
            match part {
                WITHOUT_GEOMETRY => place.stage = Stage::WithoutGeometry,
                hash => place.given.push(u64::from_str_radix(hash, 16).map_err(|_| unfit())?),
            }
        }
        Ok(place)
    }
}
