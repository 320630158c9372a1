//! Who a statement is run for, and the settings of their session.

use std::collections::BTreeMap;
use std::time::Duration;

use meander_catalog::ClusterError;
use meander_rpc::RELEASE;
use meander_wire::Role;

/// The release of PostgreSQL whose catalog is imitated. Clients choose their queries by it.
const POSTGRESQL: (u32, u32) = (14, 0);

/// Settings that have one value here, each with the ways in which that may be spelt.
const FIXED: [(&str, &[&str]); 17] = [
    ("DateStyle", &["ISO, MDY", "ISO"]),
    ("IntervalStyle", &["postgres"]),
    ("TimeZone", &["UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "0", "+00:00"]),
    ("block_size", &["8192"]),
    ("bytea_output", &["hex"]),
    ("client_encoding", &["UTF8", "UTF-8", "UNICODE", "SQL_ASCII"]),
    ("default_table_access_method", &["heap"]),
    // Others see a write at once, and a statement sees none that has not been acknowledged.
    ("default_transaction_isolation", &["read uncommitted", "read committed"]),
    ("transaction_isolation", &["read uncommitted", "read committed"]),
    ("integer_datetimes", &["on"]),
    ("is_superuser", &["off"]),
    ("lc_collate", &["C"]),
    ("lc_ctype", &["C"]),
    ("max_identifier_length", &["63"]),
    ("max_index_keys", &["32"]),
    ("server_encoding", &["UTF8"]),
    ("standard_conforming_strings", &["on", "true"]),
];

/// Those that a session can change, with their defaults. Only the first three have an effect, and the rest cannot change an answer.
const FREE: [(&str, &str); 17] = [
    ("statement_timeout", "0"),
    ("default_transaction_read_only", "off"),
    ("transaction_read_only", "off"),
    ("application_name", ""),
    ("check_function_bodies", "on"),
    ("client_min_messages", "notice"),
    ("enable_bitmapscan", "on"),
    ("enable_indexscan", "on"),
    ("enable_seqscan", "on"),
    ("extra_float_digits", "1"),
    ("idle_in_transaction_session_timeout", "0"),
    ("jit", "off"),
    ("lock_timeout", "0"),
    ("maintenance_work_mem", "64MB"),
    ("search_path", "\"$user\", public"),
    ("synchronous_commit", "on"),
    ("work_mem", "4MB"),
];
/// The most bytes in a session's own settings.
const SETTINGS_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Caller {
    pub role: Role,
    /// These three are only shown.
    pub process: i32,
    pub user: String,
    pub database: String,
    changed: BTreeMap<String, String>,
}

impl Caller {
    pub fn new(role: Role) -> Self {
        Self { role, process: 0, user: "meander".into(), database: "meander".into(), changed: BTreeMap::new() }
    }

    pub fn settings(&self) -> BTreeMap<String, String> {
        let (major, minor) = POSTGRESQL;
        let fixed = FIXED.iter().map(|(name, values)| (*name, values[0]));
        let versions = [
            ("server_version", format!("{major}.{minor} (Meander {RELEASE})")),
            ("server_version_num", format!("{major}{minor:04}")),
        ];
        let defaults = fixed.chain(FREE).map(|(name, value)| (name, value.into())).chain(versions);
        defaults.map(|(name, value)| (name.into(), value)).chain(self.changed.clone()).collect()
    }

    pub fn setting(&self, name: &str) -> Result<String, ClusterError> {
        let found = self.settings().into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value).ok_or_else(|| ClusterError::invalid(format!("there is no setting {name:?}")))
    }

    /// With no value it goes back to its default. A name with a point in it is the application's own.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), ClusterError> {
        let name = name.to_lowercase();
        let is_free = name.contains('.') || FREE.iter().any(|(own, _)| *own == name);
        let held = if is_free { None } else { Some(self.setting(&name)?) };
        let Some(value) = value else {
            self.changed.remove(&name);
            return Ok(());
        };
        if let Some(held) = held {
            let mut spellings = FIXED.iter().filter(|(own, _)| own.eq_ignore_ascii_case(&name)).flat_map(|own| own.1);
            return match spellings.any(|own| own.eq_ignore_ascii_case(value.trim_matches('\''))) {
                true => Ok(()),
                false => {
                    Err(ClusterError::invalid(format!("{name} is always {held:?} here, so {value:?} is not supported")))
                }
            };
        }
        let refuse = |takes: &str| ClusterError::invalid(format!("invalid value for {name}: it takes {takes}"));
        let value = match &*name {
            "statement_timeout" => duration(value).map(|_| value).ok_or_else(|| refuse("a time, such as '30s'"))?,
            _ if name.ends_with("transaction_read_only") => switch(value).ok_or_else(|| refuse("on or off"))?,
            _ => value,
        };
        let others = self.changed.iter().filter(|(own, _)| **own != name).map(|(own, value)| own.len() + value.len());
        if others.sum::<usize>() + name.len() + value.len() > SETTINGS_BYTES {
            return Err(refuse("at most 64 KiB, with the session's other settings"));
        }
        self.changed.insert(name, value.into());
        Ok(())
    }

    pub fn is_read_only(&self) -> bool {
        let own = ["transaction_read_only", "default_transaction_read_only"]
            .into_iter()
            .find_map(|name| self.changed.get(name));
        own.is_some_and(|own| own == "on")
    }

    pub fn statement_timeout(&self) -> Option<Duration> {
        duration(self.changed.get("statement_timeout")?).filter(|own| !own.is_zero())
    }
}

fn switch(value: &str) -> Option<&'static str> {
    match &*value.to_lowercase() {
        "on" | "true" | "yes" | "1" => Some("on"),
        "off" | "false" | "no" | "0" => Some("off"),
        _ => None,
    }
}

/// With no unit it is in milliseconds.
fn duration(value: &str) -> Option<Duration> {
    let number = value.trim_end_matches(char::is_alphabetic);
    let units = [("", 0.001), ("ms", 0.001), ("s", 1.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let (_, seconds) = units.into_iter().find(|(unit, _)| *unit == &value[number.len()..])?;
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}
