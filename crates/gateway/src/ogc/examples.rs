//! Features that show each field's type, to lead the first page of a client that reads no schema.
//!
//! Such a client takes a field that is null on that page for text, and integers that fit in 32 bits there for 32-bit
//! integers, which larger ones then overflow.

use std::sync::Arc;
use std::time::Duration;

use meander_catalog::{ClusterError, Collection};
use meander_feature::{Field, FieldType, Record, Records};
use meander_geometry::Rect;
use meander_query::{Matcher, Selection, quote_name};
use meander_router::{Query, Router};

/// A larger first page is a download, and not a look at the types.
pub const LARGEST_PAGE: u64 = 100;
/// To learn that no integer is large takes a scan of the whole collection, which is given up after this long.
const SEARCH_TIME: Duration = Duration::from_secs(10);
/// So many fit in one filter.
const MOST_NEEDS: usize = 300;
/// How many features one search brings to choose from.
const CANDIDATES: u64 = 32;

pub struct Example {
    pub collection: Arc<Collection>,
    pub record: Vec<u8>,
}

/// Something that one feature on the page should have.
struct Need {
    selection: Selection,
    matcher: Matcher,
}

impl Need {
    fn new(selection: Selection, collection: &Collection) -> Option<Self> {
        Some(Self { matcher: Matcher::new(&selection, &collection.crs, &collection.fields).ok()?, selection })
    }

    fn of_filter(filter: String, collection: &Collection) -> Option<Self> {
        Self::new(Selection { filter: Some(filter), ..Selection::default() }, collection)
    }

    fn is_met_by(&self, example: &Example) -> bool {
        Record::read(&example.record).is_ok_and(|record| self.matcher.test(&record).unwrap_or(false))
    }

    fn is_met_in(&self, examples: &[Example]) -> bool {
        examples.iter().any(|example| self.is_met_by(example))
    }
}

/// At most `room` of them, and none if the ordinary first page of that size shows all that there is to show.
pub async fn find(router: &Router, collection: &Collection, room: u64) -> Result<Vec<Example>, ClusterError> {
    let mut pool = fetch(router, Query::new(&collection.name).page(room, None)).await?;
    let ordinary = pool.len();
    let geometry = Need::new(Selection::window(Rect::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX)), collection);
    let filters = collection.fields.iter().flat_map(|field| filters(field, collection, &pool));
    let needs = geometry.into_iter().chain(filters.filter_map(|filter| Need::of_filter(filter, collection)));
    let mut needs: Vec<Need> = needs.take(MOST_NEEDS).collect();
    tokio::time::timeout(SEARCH_TIME, search(router, collection, &needs, &mut pool)).await.unwrap_or(Ok(()))?;

    let mut chosen = Vec::new();
    if pool.len() == ordinary {
        return Ok(chosen);
    }
    while (chosen.len() as u64) < room {
        let worth = |example| needs.iter().filter(|need| need.is_met_by(example)).count();
        let Some((1.., best)) = pool.iter().map(worth).zip(0..).max() else { break };
        let example = pool.swap_remove(best);
        needs.retain(|need| !need.is_met_by(&example));
        chosen.push(example);
    }
    Ok(chosen)
}

/// What a field needs shown. Text needs nothing, unless the ordinary page could pass it off as dates or times.
fn filters(field: &Field, collection: &Collection, ordinary: &[Example]) -> Vec<String> {
    let name = quote_name(&field.name);
    let present = format!("{name} IS NOT NULL");
    match field.field_type {
        FieldType::Null | FieldType::Bytes => Vec::new(),
        FieldType::Integer | FieldType::LargeInteger => {
            vec![present, format!("{name} NOT BETWEEN {} AND {}", i32::MIN, i32::MAX)]
        }
        FieldType::Text => {
            let timelike = format!("({name} LIKE '____-__-__%' OR {name} LIKE '____/__/__%' OR {name} LIKE '__:__%')");
            let misleads = Need::of_filter(timelike.clone(), collection).is_some_and(|own| own.is_met_in(ordinary));
            Vec::from_iter(misleads.then(|| format!("NOT {timelike}")))
        }
        _ => vec![present],
    }
}

/// Adds to the pool until it meets every need that any feature meets.
async fn search(
    router: &Router,
    collection: &Collection,
    needs: &[Need],
    pool: &mut Vec<Example>,
) -> Result<(), ClusterError> {
    let query = Query::new(&collection.name).limit(CANDIDATES);
    let mut unmet: Vec<&Need> = needs.iter().filter(|need| !need.is_met_in(pool)).collect();
    if let Some(geometry) = unmet.first().filter(|need| need.selection.spatial.is_some()) {
        pool.extend(fetch(router, query.clone().selection(geometry.selection.clone())).await?);
        unmet.remove(0);
    }
    while !unmet.is_empty() {
        let filters: Vec<&str> = unmet.iter().filter_map(|need| need.selection.filter.as_deref()).collect();
        let found = fetch(router, query.clone().filter(filters.join(" OR "))).await?;
        if found.is_empty() {
            break;
        }
        unmet.retain(|need| !need.is_met_in(&found));
        pool.extend(found);
    }
    Ok(())
}

async fn fetch(router: &Router, query: Query) -> Result<Vec<Example>, ClusterError> {
    let (mut features, mut examples) = (router.query(&query).await?, Vec::new());
    while let Some(batch) = features.next().await? {
        for record in Records(batch.records()?) {
            examples.push(Example { collection: batch.collection().clone(), record: record?.bytes().into() });
        }
    }
    Ok(examples)
}
