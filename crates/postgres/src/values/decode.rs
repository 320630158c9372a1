//! What a client sends, as the text that the engine reads.

use bytes::Buf;
use chrono::{DateTime, NaiveDate, NaiveTime};
use meander_sql::{PgType, output};

use super::encode::write_hex;
use super::{EPOCH_DAYS, EPOCH_MICROS, JSONB_VERSION, numeric};
use crate::connection::not_utf8;
use crate::error::{Error, Result, refusal};

pub fn parameter(value: &[u8], pg_type: PgType, is_binary: bool) -> Result<String> {
    let is_uuid = pg_type.name() == "uuid" && !pg_type.is_array;
    match str::from_utf8(value) {
        _ if is_binary => binary(value, pg_type),
        Ok(text) if is_uuid && let Some(own) = uuid(&text.replace('-', "").to_lowercase()) => Ok(own),
        text => text.map(String::from).map_err(|_| not_utf8()),
    }
}

/// One that follows its length. The inner `None` is a null.
pub fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match usize::try_from(bytes.try_get_i32().ok()?) {
        Ok(length) => bytes.split_off(..length).map(Some),
        Err(_) => Some(None),
    }
}

pub fn binary(value: &[u8], pg_type: PgType) -> Result<String> {
    let text = if pg_type.is_array { array(value, pg_type.item()) } else { scalar(value, pg_type) };
    text.ok_or_else(|| malformed(pg_type))
}

pub fn malformed(pg_type: PgType) -> Error {
    let brackets = if pg_type.is_array { "[]" } else { "" };
    refusal("22P03", format!("a value is not in the binary format of {}{brackets}, or is out of range", pg_type.name()))
}

/// The bytes of a type of 2, 4 or 8, as an integer.
#[inline]
pub fn signed(mut value: &[u8], pg_type: PgType) -> Option<i64> {
    (value.len() == pg_type.length() as usize).then(|| value.try_get_int(value.len()).ok())?
}

fn hex(bytes: &[u8]) -> Option<String> {
    let mut digits = Vec::new();
    write_hex(bytes, false, &mut digits);
    String::from_utf8(digits).ok()
}

fn uuid(digits: &str) -> Option<String> {
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].into_iter().map(|span| digits.get(span));
    Some(groups.collect::<Option<Vec<_>>>().filter(|_| digits.len() == 32)?.join("-"))
}

fn scalar(value: &[u8], pg_type: PgType) -> Option<String> {
    let (int4, int8) =
        (|| value.try_into().ok().map(i32::from_be_bytes), || value.try_into().ok().map(i64::from_be_bytes));
    let moment = || Some(DateTime::from_timestamp_micros(int8()?.checked_add(EPOCH_MICROS)?)?.naive_utc());
    Some(match pg_type.name() {
        "bool" => (*value.first()? != 0).to_string(),
        "int2" | "int4" | "int8" => signed(value, pg_type)?.to_string(),
        "oid" => (int4()? as u32).to_string(),
        "float4" => ryu::Buffer::new().format(f32::from_bits(int4()? as u32)).into(),
        "float8" => ryu::Buffer::new().format(f64::from_bits(int8()? as u64)).into(),
        "numeric" => numeric::read(value)?,
        "bytea" => format!("\\x{}", hex(value)?),
        "geometry" | "geography" => hex(value)?,
        "uuid" => uuid(&hex(value)?)?,
        "date" => NaiveDate::from_epoch_days(int4()?.checked_add(EPOCH_DAYS as i32)?)?.to_string(),
        "time" => {
            let micros = u64::try_from(int8()?).ok()?;
            NaiveTime::from_num_seconds_from_midnight_opt(
                (micros / 1_000_000).try_into().ok()?,
                (micros % 1_000_000) as u32 * 1000,
            )?
            .to_string()
        }
        "timestamp" => moment()?.to_string(),
        "timestamptz" => format!("{}Z", moment()?),
        "interval" => {
            let mut rest = value;
            let (micros, days, months) = (rest.try_get_i64().ok()?, rest.try_get_i32().ok()?, rest.try_get_i32().ok()?);
            format!("{months} months {days} days {micros} microseconds")
        }
        "jsonb" => str::from_utf8(value.strip_prefix(&[JSONB_VERSION])?).ok()?.into(),
        _ => str::from_utf8(value).ok()?.into(),
    })
}

/// Of one dimension. It has a flag for nulls and the oid of its items, and then its length and its first subscript.
fn array(mut value: &[u8], item: PgType) -> Option<String> {
    let count = match value.try_get_i32().ok()? {
        0 => return Some("{}".into()),
        1 => value.split_off(..16)?.get(8..)?.get_i32(),
        _ => return None,
    };
    let mut next = || {
        Some(output::list_item(
            take_value(&mut value)?.map_or(Some(None), |own| scalar(own, item).map(Some))?.as_deref(),
            false,
        ))
    };
    Some(format!("{{{}}}", (0..count).map(|_| next()).collect::<Option<Vec<_>>>()?.join(",")))
}
