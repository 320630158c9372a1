//! The `datetime` parameter, as a filter on the collection's time.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use meander_catalog::{ClusterError, Collection};
use meander_feature::{Field, FieldType};
use meander_query::quote_name;

pub fn time_fields(collection: &Collection) -> impl Iterator<Item = &Field> {
    collection.fields.iter().filter(|field| matches!(field.field_type, FieldType::Date | FieldType::Timestamp))
}

/// The one that was named as the collection's time, or else the only date or timestamp field.
fn time_field(collection: &Collection) -> Option<&Field> {
    if let Some(name) = &collection.indexes.time {
        return collection.fields.iter().find(|field| field.name == *name && field.field_type != FieldType::Null);
    }
    let mut fields = time_fields(collection);
    fields.next().filter(|_| fields.next().is_none())
}

/// `None` if everything matches. The standard has a feature with no time match every `datetime`, unless the parameter
/// `is_comparison`: it stands for one that the client was asked to make, and must give the same rows.
pub fn filter(collection: &Collection, text: &str, is_comparison: bool) -> Result<Option<String>, ClusterError> {
    let unfit =
        || ClusterError::invalid("datetime must be an RFC 3339 time, or two with / between and .. for an open end");
    let (start, end) = text.split_once('/').unwrap_or((text, text));
    let read = |end: &str| match end {
        "" | ".." if text.contains('/') => Ok(None),
        _ => instant(end).map(Some).ok_or_else(unfit),
    };
    let last_of_day = |day: NaiveDate| day.and_hms_nano_opt(23, 59, 59, 999_999_999);
    let whole_day = end.parse().ok().filter(|_| !is_comparison).and_then(last_of_day);
    let (start, end) = (read(start)?, whole_day.or(read(end)?));
    if start.zip(end).is_some_and(|(start, end)| start > end) && !is_comparison {
        return Err(ClusterError::invalid("datetime must not end before it starts"));
    }
    let Some(field) = time_field(collection) else {
        let refusal = format!(
            "datetime does not say which field of {:?} to test: in QGIS, put the date in to_date() or to_datetime()",
            collection.name
        );
        return if is_comparison { Err(ClusterError::invalid(refusal)) } else { Ok(None) };
    };
    let name = quote_name(&field.name);
    let limits = [(">=", start), ("<=", end)].into_iter();
    let tests: Vec<_> = limits.filter_map(|(sign, at)| Some(format!("{name} {sign} TIMESTAMP('{:?}')", at?))).collect();
    let missing = if is_comparison { String::new() } else { format!(" OR {name} IS NULL") };
    Ok((!tests.is_empty()).then(|| tests.join(" AND ") + &missing))
}

/// In UTC. Clients also leave out the zone or the end of the time, and send the `+` of an offset as a space.
fn instant(text: &str) -> Option<NaiveDateTime> {
    let (day, time) = text.split_once(['T', 't', ' ']).unwrap_or((text, ""));
    let time = time.replace(' ', "+");
    if let Ok(zoned) = DateTime::parse_from_rfc3339(&format!("{day}T{time}")) {
        return Some(zoned.naive_utc());
    }
    let time = match time.strip_suffix('Z').unwrap_or(&time) {
        "" => NaiveTime::MIN,
        hour if hour.len() == 2 => NaiveTime::from_hms_opt(hour.parse().ok()?, 0, 0)?,
        time => time.parse().ok()?,
    };
    Some(day.parse::<NaiveDate>().ok()?.and_time(time))
}
