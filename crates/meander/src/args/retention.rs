//! The flags that say how long a collection keeps its changes and its features.

use std::time::Duration;

use meander_catalog::Retention;
use meander_client::NewCollection;

use super::parse;

#[derive(clap::Args)]
#[group(id = "retention")]
pub struct Args {
    /// Keep every change for so long, such as 1h, for watch, history and hooks
    #[arg(long, value_name = "TIME|off", value_parser = time_or_off)]
    keep_changes: Option<Duration>,
    /// Delete each feature so long after its last write
    #[arg(long, value_name = "TIME|off", value_parser = time_or_off)]
    expire_after: Option<Duration>,
}

impl Args {
    pub fn retention(&self) -> Retention {
        Retention { keep_changes: self.keep_changes, expire_after: self.expire_after }
    }

    pub fn apply(self, new: &mut NewCollection) {
        (new.keep_changes, new.expire_after) = (self.keep_changes, self.expire_after);
    }
}

fn time_or_off(text: &str) -> Result<Duration, String> {
    if text == "off" {
        return Ok(Duration::ZERO);
    }
    parse::time(text)
        .ok()
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "expected a time above zero, such as 10m, or off".into())
}
