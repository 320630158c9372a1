//! Reading the values of flags.

use std::time::Duration;

use meander_geometry::Rect;

pub fn numbers<const N: usize>(text: &str, form: &str) -> Result<[f64; N], String> {
    let finite = |part: &str| part.trim().parse().ok().filter(|number: &f64| number.is_finite());
    let numbers: Option<Vec<f64>> = text.split(',').map(finite).collect();
    numbers.and_then(|numbers| numbers.try_into().ok()).ok_or_else(|| format!("expected {N} numbers, as {form}"))
}

pub fn rect(text: &str) -> Result<Rect, String> {
    match numbers(text, "W,S,E,N")? {
        [_, south, _, north] if south > north => {
            Err(format!("south ({south}) is above north ({north}); the order is W,S,E,N"))
        }
        [west, south, east, north] => Ok(Rect { west, south, east, north }),
    }
}

pub fn point(text: &str) -> Result<[f64; 2], String> {
    numbers(text, "X,Y")
}

pub fn size(text: &str) -> Result<u64, String> {
    text.parse::<bytesize::ByteSize>().map(|size| size.0).map_err(|_| "expected a size, such as 4MiB".into())
}

/// A bare number is seconds.
pub fn time(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or_else(|| "expected a time, such as 30s".into())
}

pub fn address(text: &str) -> Result<String, String> {
    let address = text.trim().trim_start_matches("http://").trim_end_matches('/');
    meander_rpc::check_address(address)
        .map(|()| address.into())
        .map_err(|_| "expected HOST:PORT, such as 127.0.0.1:7400".into())
}

pub fn assignment(text: &str) -> Result<(String, String), String> {
    let parts = text.split_once('=').filter(|(name, _)| !name.is_empty());
    parts.map(|(name, value)| (name.into(), value.into())).ok_or_else(|| "it needs a name, = and a value".into())
}
