//! What the parameters of `items` ask for.

use meander_catalog::{ClusterError, Collection};
use meander_feature::FieldType;
use meander_query::{Selection, SortKey, Sorter};
use meander_rpc::HttpRequest;

use super::links::CRS84;
use super::{client_quirks, datetime, gdal_filter};
use crate::endpoint::{self, LonLatView};

const PARAMETERS: [&str; 10] =
    ["bbox", "datetime", "limit", "offset", "cursor", "filter", "filter-lang", "filter-crs", "sortby", "f"];

/// The parameters that do not name a property. A property called `offset` or `sortby` keeps its name.
pub fn parameters(collection: &Collection) -> impl Iterator<Item = &'static str> {
    let is_taken =
        |name: &str| matches!(name, "offset" | "sortby") && collection.fields.iter().any(|own| own.name == name);
    PARAMETERS.into_iter().filter(move |name| !is_taken(name))
}

/// `sortby` is properties with commas between them. Each may follow a `-`, or a `+`, which arrives as a space.
pub fn order(collection: &Collection, request: &HttpRequest) -> Result<Vec<SortKey>, ClusterError> {
    let text = endpoint::parameter(request, "sortby").filter(|_| parameters(collection).any(|name| name == "sortby"));
    let read = |key: &str| match key.strip_prefix('-') {
        Some(name) => SortKey::descending(name),
        None => SortKey::ascending(key.strip_prefix(['+', ' ']).unwrap_or(key)),
    };
    let order: Vec<_> = text.into_iter().flat_map(|text| text.split(',')).map(read).collect();
    Sorter::new(&order, &collection.fields)
        .map(|_| order)
        .map_err(|error| ClusterError::invalid(format!("sortby: {error}")))
}

pub fn selection(shown: &LonLatView, request: &HttpRequest) -> Result<Selection, ClusterError> {
    let collection = &shown.collection;
    let mut selection = endpoint::bbox(request)?.map(|bbox| shown.window(&bbox)).unwrap_or_default();
    if let Some(heights) = heights(request)? {
        selection.refinement.get_or_insert_default().heights = Some(heights);
    }
    let is_gdals = endpoint::parameter(request, "filter-lang") == Some(gdal_filter::LANGUAGE);
    let (mut filters, reserved) = (Vec::new(), Vec::from_iter(parameters(collection)));
    for (name, value) in &request.parameters {
        let refuse = |wanted: &str| Err(ClusterError::invalid(format!("{name} must be {wanted}")));
        match name.as_str() {
            "filter" if is_gdals => filters.push(gdal_filter::to_cql2(value, &collection.fields)?),
            "filter" => filters.push(value.clone()),
            "filter-lang" if !is_gdals && !matches!(value.as_str(), "cql2-text" | "cql-text") => {
                return refuse("cql2-text");
            }
            "f" if !endpoint::is_json(value) => return refuse("json"),
            "datetime" => filters.extend(datetime::filter(collection, value, client_quirks::is_qgis(request))?),
            known if reserved.contains(&known) => {}
            _ => selection.equal.push((name.clone(), spelt_out(collection, name, value).into())),
        }
    }
    let selection = shown.filtered(selection, all_of(filters, shown)?)?;
    let is_other_crs = endpoint::parameter(request, "filter-crs")
        .is_some_and(|crs| !crs.trim_end_matches(['h', ']']).ends_with("CRS84"));
    if is_other_crs && shown.is_on_earth() && shown.filter_matcher(selection.filter.clone())?.has_spatial_filter() {
        return Err(ClusterError::invalid(format!("filter-crs must be {CRS84}")));
    }
    Ok(selection)
}

/// The third and the sixth number of a `bbox` that has six.
fn heights(request: &HttpRequest) -> Result<Option<[f64; 2]>, ClusterError> {
    let numbers =
        endpoint::parameter(request, "bbox").unwrap_or_default().split(',').flat_map(|part| part.trim().parse());
    match numbers.collect::<Vec<f64>>()[..] {
        [_, _, bottom, _, _, top] if bottom <= top => Ok(Some([bottom, top])),
        [_, _, _, _, _, _] => Err(ClusterError::invalid("six numbers in bbox are west,south,bottom,east,north,top")),
        _ => Ok(None),
    }
}

/// GDAL sends a boolean as 0 or 1.
fn spelt_out<'a>(collection: &Collection, name: &str, value: &'a str) -> &'a str {
    let is_boolean = collection.fields.iter().any(|field| field.name == name && field.field_type == FieldType::Boolean);
    match value {
        "0" if is_boolean => "false",
        "1" if is_boolean => "true",
        other => other,
    }
}

/// Each is checked alone, so that none can reach out of its parentheses and an error points into the user's own text.
fn all_of(mut filters: Vec<String>, shown: &LonLatView) -> Result<Option<String>, ClusterError> {
    if filters.len() < 2 {
        return Ok(filters.pop());
    }
    for filter in &filters {
        shown.filter_matcher(Some(filter.clone()))?;
    }
    Ok(Some(format!("({})", filters.join(") AND ("))))
}
