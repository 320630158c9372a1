//! The cluster's settings, and their names and spellings in `meander config`.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::collection::check_replicas;
use crate::ClusterError;

const LEAST_SQL_MEMORY: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Whether the balancer is on. Drains and repairs run regardless.
    pub enabled: bool,
    /// λ: balancing starts when skew reaches it.
    pub threshold: f64,
    target: Option<f64>,
    /// A node that is off its fair share by fewer bytes than this is on it.
    pub floor: u64,
    pub rule: Rule,
    /// Whether partitions that queries pile onto are split and spread.
    pub heat: bool,
    /// The bytes that one node may send in a second; 0 for no limit.
    pub rate: u64,
    /// The most tasks that one node takes part in at once.
    pub concurrency: u32,
    /// The replica count of a new collection.
    pub replicas: u32,
    /// How long a node may be down before its copies are made again elsewhere.
    pub grace: Duration,
    /// The sites whose scripts may read the HTTP port, or `*` for all.
    origins: Vec<String>,
    /// Whether OGC API takes writes.
    pub http_writes: bool,
    /// The hosts that hooks may call.
    hook_hosts: Vec<String>,
    /// The bytes that all SQL statements on one node may hold together.
    pub sql_memory: u64,
    /// How long a SQL statement may take; zero for no limit.
    pub sql_timeout: Duration,
    /// The URL of the tiles beneath the console's map.
    pub basemap: Option<String>,
    /// A query that takes this long is logged; zero for none.
    pub slow_query: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    /// A partition goes where its nearest neighbour is furthest away.
    Classic,
    /// It goes where the queries that the collection gets would read least beside it, and from where they read most.
    Spread,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            threshold: 0.1,
            target: None,
            floor: 16 << 10,
            rule: Rule::Spread,
            heat: true,
            rate: 32 << 20,
            concurrency: 2,
            replicas: 1,
            grace: Duration::from_secs(30),
            origins: Vec::new(),
            http_writes: false,
            hook_hosts: Vec::new(),
            sql_memory: 2 << 30,
            sql_timeout: Duration::from_secs(600),
            basemap: None,
            slow_query: Duration::from_secs(1),
        }
    }
}

impl Settings {
    /// Balancing stops when skew is below this. It is never above the threshold.
    pub fn target(&self) -> f64 {
        self.target.map_or(self.threshold / 2.0, |target| target.min(self.threshold))
    }

    pub fn allows_origin(&self, origin: &str) -> bool {
        self.origins.iter().any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(origin))
    }

    /// The scheme, host and port of the basemap.
    pub fn basemap_origin(&self) -> Option<&str> {
        self.basemap.as_deref().and_then(origin_of)
    }

    /// Refuses a host that `hooks.allow` lists neither alone nor with this port.
    pub fn admit_hook(&self, host: &str, port: u16) -> Result<(), ClusterError> {
        let names = [host.trim_matches(['[', ']']), host, &format!("{host}:{port}")];
        if self.hook_hosts.iter().any(|allowed| names.iter().any(|name| allowed.eq_ignore_ascii_case(name))) {
            return Ok(());
        }
        Err(ClusterError::conflict(format!(
            "hooks may not call {host}: list it in hooks.allow, with `meander config set hooks.allow HOST,HOST`"
        )))
    }

    /// Every setting's name and value, spelt as [`Settings::set`] takes them.
    pub fn list(&self) -> Vec<(&'static str, String)> {
        let rule = match self.rule {
            Rule::Classic => "classic",
            Rule::Spread => "spread",
        };
        vec![
            ("balance.enabled", self.enabled.to_string()),
            ("balance.threshold", self.threshold.to_string()),
            ("balance.target", self.target().to_string()),
            ("balance.floor", spell_size(self.floor)),
            ("balance.rule", rule.into()),
            ("balance.heat", self.heat.to_string()),
            ("balance.rate", if self.rate == 0 { "unlimited".into() } else { spell_size(self.rate) }),
            ("balance.concurrency", self.concurrency.to_string()),
            ("replicas.default", self.replicas.to_string()),
            ("replicas.grace", humantime::format_duration(self.grace).to_string()),
            ("http.cors", if self.origins.is_empty() { "none".into() } else { self.origins.join(",") }),
            ("http.writes", self.http_writes.to_string()),
            ("hooks.allow", self.hook_hosts.join(",")),
            ("sql.memory", spell_size(self.sql_memory)),
            ("sql.timeout", humantime::format_duration(self.sql_timeout).to_string()),
            ("console.basemap", self.basemap.clone().unwrap_or("none".into())),
            ("queries.slow", humantime::format_duration(self.slow_query).to_string()),
        ]
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ClusterError> {
        let refuse = |wanted: &str| ClusterError::invalid(format!("{key} must be {wanted}, not {value:?}"));
        let share = || {
            let share = value.parse::<f64>().ok().filter(|share| *share > 0.0 && share.is_finite());
            share.ok_or_else(|| refuse("a number above 0, such as 0.1"))
        };
        let size = || value.parse::<ByteSize>().map(|size| size.0).map_err(|_| refuse("a size, such as 32MiB"));
        match key {
            "balance.enabled" => self.enabled = value.parse().map_err(|_| refuse("true or false"))?,
            "balance.threshold" => self.threshold = share()?,
            "balance.target" => self.target = Some(share()?),
            "balance.floor" => self.floor = size()?,
            "balance.rule" if value == "classic" => self.rule = Rule::Classic,
            "balance.rule" if value == "spread" => self.rule = Rule::Spread,
            "balance.rule" => return Err(refuse("classic or spread")),
            "balance.heat" => self.heat = value.parse().map_err(|_| refuse("true or false"))?,
            "balance.rate" if size() == Ok(0) => return Err(refuse("a size above 0, or unlimited")),
            "balance.rate" => self.rate = if value == "unlimited" { 0 } else { size()? },
            "balance.concurrency" => {
                let count = value.parse().ok().filter(|count| (1..=64).contains(count));
                self.concurrency = count.ok_or_else(|| refuse("a whole number from 1 to 64"))?;
            }
            "replicas.default" => {
                let count = value.parse().map_err(|_| refuse("a whole number"))?;
                check_replicas(count)?;
                self.replicas = count;
            }
            "replicas.grace" => {
                self.grace = humantime::parse_duration(value).map_err(|_| refuse("a time, such as 30s"))?;
            }
            "sql.memory" if size()? < LEAST_SQL_MEMORY => return Err(refuse("at least 16MiB")),
            "sql.memory" => self.sql_memory = size()?,
            "sql.timeout" => {
                self.sql_timeout = humantime::parse_duration(value).map_err(|_| refuse("a time, such as 10m"))?;
            }
            "queries.slow" => {
                self.slow_query = humantime::parse_duration(value).map_err(|_| refuse("a time, such as 500ms"))?;
            }
            "http.writes" => self.http_writes = value.parse().map_err(|_| refuse("true or false"))?,
            "hooks.allow" => {
                let hosts: Vec<String> =
                    value.split(',').map(str::trim).filter(|own| !own.is_empty()).map(Into::into).collect();
                if value.len() > 4096 || !hosts.iter().all(|own| is_host(own)) {
                    return Err(refuse("names or addresses, such as hooks.example.org, with commas between"));
                }
                self.hook_hosts = hosts;
            }
            "console.basemap" if value == "none" => self.basemap = None,
            "console.basemap" => {
                let has_numbers = ["{z}", "{x}", "{y}"].iter().all(|number| value.contains(number));
                if value.len() > 4096 || !has_numbers || origin_of(value).is_none() {
                    return Err(refuse("none, or a URL such as https://tiles.example.org/{z}/{x}/{y}.png"));
                }
                self.basemap = Some(value.into());
            }
            "http.cors" if value == "none" => self.origins.clear(),
            "http.cors" => {
                let origins: Vec<String> =
                    value.split(',').map(|own| own.trim().trim_end_matches('/').into()).collect();
                let is_site = |own: &str| own.split_once("://").is_some_and(|(_, host)| !host.contains('/'));
                if value.len() > 4096 || !origins.iter().all(|own| own == "*" || is_site(own)) {
                    return Err(refuse("none, *, or sites such as https://maps.example.org with commas between"));
                }
                self.origins = origins;
            }
            _ => {
                let names: Vec<&str> = self.list().into_iter().map(|(name, _)| name).collect();
                return Err(ClusterError::invalid(format!(
                    "there is no setting {key:?}; there are {}",
                    names.join(", ")
                )));
            }
        }
        Ok(())
    }
}

fn is_host(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|own| own.is_ascii_alphanumeric() || ".-_:[]".contains(own))
}

fn origin_of(url: &str) -> Option<&str> {
    let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"))?;
    let (host, _) = rest.split_once('/').filter(|(host, _)| is_host(host))?;
    Some(&url[..url.len() - rest.len() + host.len()])
}

/// In the largest unit that loses nothing.
fn spell_size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let (shift, unit) =
        units.into_iter().find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift).unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> shift)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_listed_can_be_set_and_nonsense_cannot() {
        let mut settings = Settings::default();
        for (key, value) in Settings::default().list() {
            settings.set(key, &value).unwrap();
            for wrong in if key == "hooks.allow" { ["*", "a b", "http://a", "a@b"] } else { ["", "-1", "NaN", "soon"] }
            {
                assert!(settings.set(key, wrong).unwrap_err().message.contains(key), "{key} {wrong}");
            }
        }
        assert_eq!(settings.list(), Settings::default().list());
    }
}
