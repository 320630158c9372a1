//! How long a collection keeps its changes, and its features.

use std::time::Duration;

use meander_feature::Position;
use serde::{Deserialize, Serialize};

use crate::{ClusterError, Collection, Version};

const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// In a request, a time that is absent stays as it is, and zero turns it off. In a collection, one that is off is absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub keep_changes: Option<Duration>,
    pub expire_after: Option<Duration>,
}

impl Retention {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it asks for anything that the first release would forget.
    pub fn turns_on(&self) -> bool {
        !self.over(Self::default()).is_empty()
    }

    pub fn check(&self) -> Result<(), ClusterError> {
        if self.keep_changes.max(self.expire_after) > Some(LONGEST) {
            return Err(ClusterError::invalid("changes and features can be given at most 100 years"));
        }
        Ok(())
    }

    /// What this request makes of a collection's.
    pub(crate) fn over(self, held: Self) -> Self {
        let choose = |asked: Option<Duration>, held| asked.or(held).filter(|time| !time.is_zero());
        Self {
            keep_changes: choose(self.keep_changes, held.keep_changes),
            expire_after: choose(self.expire_after, held.expire_after),
        }
    }
}

/// Where the features of a collection that expires them say when they were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteTimes {
    /// A stored position, which counts as dropped so that no answer shows it.
    pub field: u32,
    /// When expiry was last turned on, in microseconds since 1970. No feature counts as written before then.
    pub since: u64,
}

impl Collection {
    pub fn keeps_changes(&self) -> bool {
        self.retention.keep_changes.is_some()
    }

    /// The time after which its change log has had every write.
    pub fn log_start(&self) -> Result<Position, ClusterError> {
        let since = self.log_since.filter(|_| self.keeps_changes()).ok_or_else(|| {
            let advice = "turn that on with `meander alter COLLECTION --keep-changes 1h`";
            ClusterError::conflict(format!("{:?} does not keep its changes: {advice}", self.name))
        })?;
        Ok(Position { version: since.0, micros: 0 })
    }

    /// The features that were last written at or before this time are due at `now`. Absent if none can be.
    pub fn expired_by(&self, now: Duration) -> Option<u64> {
        let latest = now.checked_sub(self.retention.expire_after?)?.as_micros() as u64;
        (latest >= self.write_times?.since).then_some(latest)
    }

    /// Whether users have dropped any of its fields.
    pub fn has_dropped_fields(&self) -> bool {
        self.dropped.len() > usize::from(self.write_times.is_some())
    }

    /// Carries out a request. `micros` is the time by the leader's clock.
    pub(crate) fn retain(&mut self, asked: Retention, now: Version, micros: u64) -> Result<(), ClusterError> {
        asked.check()?;
        let after = asked.over(self.retention);
        let before = std::mem::replace(&mut self.retention, after);
        if after.keep_changes.is_some() && before.keep_changes.is_none() {
            (self.log_since, self.versioned) = (Some(now), Some(now));
        }
        if after.expire_after.is_some() && before.expire_after.is_none() {
            let field = self.write_times.map(|own| own.field).unwrap_or_else(|| {
                let next = (self.fields.len() + self.dropped.len()) as u32;
                self.dropped.push(next);
                next
            });
            (self.write_times, self.versioned) = (Some(WriteTimes { field, since: micros }), Some(now));
        }
        Ok(())
    }
}
