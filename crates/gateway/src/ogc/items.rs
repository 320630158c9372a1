//! Features, a page at a time. A page's cursor names keys, so paging stays exact while partitions move.

use chrono::{DateTime, NaiveDate};
use meander_catalog::Fault;
use meander_client::{Batch, Client, Cursor, Id, Projection, Query};
use meander_formats::GeoJsonEncoder;
use meander_rpc::{Page, Visit};
use meander_space::wkb::Builder;
use meander_space::{Records, Selection};
use serde_json::{Value, json};

use super::{GEOJSON, link};
use crate::page::{self, JSON, Shown};

pub const USUAL_LIMIT: u64 = 1000;
pub const MOST_LIMIT: u64 = 10_000;
/// A page ends early once it is this large.
const PAGE_BYTES: usize = 4 << 20;
/// The parameters that do not name a property.
pub const PARAMETERS: [&str; 8] = ["bbox", "datetime", "limit", "cursor", "filter", "filter-lang", "filter-crs", "f"];

pub async fn list(client: Client, visit: Visit) -> Result<Page, Fault> {
    let shown = Shown::visited(&client, &visit).await?;
    let query = Query::new(&shown.collection.name).selection(selection(&shown, &visit)?);
    let limit = match page::number(&visit, "limit")? {
        Some(0) => return Err(Fault::invalid("limit must be at least 1")),
        limit => limit.unwrap_or(USUAL_LIMIT).min(MOST_LIMIT),
    };
    // Counting can cost as much as reading everything, so the first page's count is handed on.
    let (matched, cursor) = match page::parameter(&visit, "cursor").map(|text| text.split_once('.').unwrap_or(("", "")))
    {
        Some((matched, cursor)) => (matched.parse().ok(), Some(cursor.parse::<Cursor>()?)),
        None => (None, None),
    };
    let matched = match matched {
        Some(matched) => matched,
        None => client.count(&query).await?.features,
    };

    let mut features = client.query(&query.clone().page(limit, cursor)).await?;
    let (mut body, mut returned) = (br#"{"type":"FeatureCollection","features":["#.to_vec(), 0);
    while body.len() < PAGE_BYTES
        && let Some(batch) = features.next().await?
    {
        write(&shown, &batch, &mut body)?;
        returned += batch.len();
    }
    body.pop_if(|last| *last == b',');

    let url = shown.url(&page::base(&client, &visit));
    let page_url = |cursor: Option<&str>| {
        let kept = visit.parameters.iter().filter(|(name, _)| name != "cursor");
        let mut query = form_urlencoded::Serializer::new(String::new());
        let query = query.extend_pairs(kept).extend_pairs(cursor.map(|cursor| ("cursor", cursor))).finish();
        format!("{url}/items{}{query}", if query.is_empty() { "" } else { "?" })
    };
    let mut links =
        vec![link("self", GEOJSON, page_url(page::parameter(&visit, "cursor"))), link("collection", JSON, &url)];
    if let Some(cursor) = features.cursor() {
        let following = query.projection(Projection::ids()).page(1, Some(cursor.clone()));
        if client.query(&following).await?.next().await?.is_some() {
            links.push(link("next", GEOJSON, page_url(Some(&format!("{matched}.{cursor}")))));
        }
    }
    body.push(b']');
    Ok(closed(body, &json!({"numberMatched": matched, "numberReturned": returned, "links": links})))
}

pub async fn one(client: Client, visit: Visit) -> Result<Page, Fault> {
    let (shown, id) = (Shown::visited(&client, &visit).await?, visit.segments.last().map_or("", String::as_str));
    let (name, mut body) = (&shown.collection.name, Vec::new());
    write(&shown, &client.get(name, &[Id::from(id)]).await?, &mut body)?;
    let open = body.strip_suffix(b"},").ok_or_else(|| Fault::not_found(format!("{name:?} has no feature {id:?}")))?;
    let url = shown.url(&page::base(&client, &visit));
    let links = [link("self", GEOJSON, format!("{url}/items/{}", page::segment(id))), link("collection", JSON, url)];
    Ok(closed(open.into(), &json!({"links": links})))
}

/// Ends an open JSON object with the members of another.
fn closed(mut body: Vec<u8>, rest: &Value) -> Page {
    body.push(b',');
    body.extend(rest.to_string().bytes().skip(1));
    page::page(GEOJSON, body)
}

/// Appends each feature, with a comma after it.
fn write(shown: &Shown, batch: &Batch, body: &mut Vec<u8>) -> Result<(), Fault> {
    let (mut encoder, mut image) = (GeoJsonEncoder::lines(), Builder::default());
    for record in Records(batch.records()) {
        let record = record?;
        let failed = |error| Fault::conflict(format!("feature {}: {error}", record.id()));
        let geometry = match &shown.lon_lat {
            Some(lon_lat) => {
                lon_lat.out.geometry(record.geometry(), &mut image).map(|_| image.bytes()).map_err(failed)?
            }
            None => record.geometry(),
        };
        encoder.write(batch.fields(), &record, geometry, None, body).map_err(failed)?;
        body.pop();
        body.push(b',');
    }
    Ok(())
}

fn selection(shown: &Shown, visit: &Visit) -> Result<Selection, Fault> {
    let mut selection =
        Selection { spatial: page::bbox(visit)?.map(|bbox| shown.window(&bbox)), ..Selection::default() };
    for (name, value) in &visit.parameters {
        let refuse = |wanted: &str| Err(Fault::invalid(format!("{name} must be {wanted}")));
        match name.as_str() {
            "filter" => selection.filter = Some(value.clone()),
            "filter-lang" if !matches!(value.as_str(), "cql2-text" | "cql-text") => return refuse("cql2-text"),
            "f" if !matches!(value.as_str(), "json" | "geojson") => return refuse("json"),
            // No property is a feature's time, and the standard has a feature with no time match every `datetime`.
            "datetime" if !is_time_or_interval(value) => return refuse("an RFC 3339 time, or two with / between"),
            known if PARAMETERS.contains(&known) => {}
            _ => selection.equal.push((name.clone(), value.clone())),
        }
    }
    Ok(selection)
}

fn is_time_or_interval(text: &str) -> bool {
    let is_time = |text: &str| DateTime::parse_from_rfc3339(text).is_ok() || text.parse::<NaiveDate>().is_ok();
    let is_end = |text: &str| matches!(text, "" | "..") || is_time(text);
    text.split_once('/').map_or_else(|| is_time(text), |(start, end)| is_end(start) && is_end(end))
}
