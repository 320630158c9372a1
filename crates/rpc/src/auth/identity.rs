//! Who makes a call, and the one check of what a token with a list of collections may ask for.
//!
//! Two things keep other collections from such a token. A request that names collections is checked here, by the rule of its
//! method. And a handler's state is [made for its caller](ForCaller), so that it works on a map that has no others.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use meander_catalog::{ClusterError, ClusterErrorKind, Map, MapUpdate, Version, unknown_collection};
use meander_wire::internal::GetMapRequest;
use meander_wire::{Needs, Role};

use super::named::{NamedToken, NamedTokens};
use crate::RequestId;

/// Says whom a daemon calls for: the hash of a named token, the flag that gave another, or `-` for itself.
pub(crate) const CALLER: HeaderName = HeaderName::from_static("meander-caller");
pub(crate) const ITSELF: HeaderValue = HeaderValue::from_static("-");
const FLAGS: [(Role, &str); 3] =
    [(Role::Read, "--read-token"), (Role::Write, "--write-token"), (Role::Admin, "--admin-token")];
/// How long a daemon waits for the map that a request was made by.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Identity {
    pub role: Role,
    token: TokenKind,
    /// Another daemon makes the call, as part of one that it has admitted and will log.
    pub(crate) is_forwarded: bool,
}

#[derive(Clone)]
enum TokenKind {
    /// The one that daemons show each other, or none in a cluster that demands none.
    Own(&'static str),
    Flag(&'static str),
    Named(Arc<NamedToken>),
}

/// The daemon itself.
impl Default for Identity {
    fn default() -> Self {
        Self::own("-", Role::Member)
    }
}

impl Identity {
    pub(crate) fn own(name: &'static str, role: Role) -> Self {
        Self { role, token: TokenKind::Own(name), is_forwarded: false }
    }

    pub(super) fn of_flag(role: Role) -> Self {
        let flag = FLAGS.iter().find(|(own, _)| *own == role).map_or("--token", |(_, flag)| flag);
        Self { role, token: TokenKind::Flag(flag), is_forwarded: false }
    }

    pub(super) fn of_named(named: Arc<NamedToken>) -> Self {
        Self { role: named.token.role, token: TokenKind::Named(named), is_forwarded: false }
    }

    /// It keeps the member's role, since that daemon has checked its caller's, and some of what it does for one needs more.
    pub(super) async fn acting_for(self, named: &NamedTokens, caller: &HeaderValue) -> Result<Self, ClusterError> {
        let token = match FLAGS.iter().find(|(_, flag)| caller == flag) {
            Some((_, flag)) => TokenKind::Flag(flag),
            None if caller == ITSELF => self.token,
            None => named.by_hash(caller.to_str().unwrap_or_default()).await?.token,
        };
        Ok(Self { role: self.role, token, is_forwarded: true })
    }

    /// What a daemon says to others when it calls for this one, unless that is as good as calling for itself.
    pub(crate) fn header(&self) -> Option<HeaderValue> {
        match &self.token {
            TokenKind::Own(_) => None,
            TokenKind::Flag(flag) => Some(HeaderValue::from_static(flag)),
            TokenKind::Named(named) => Some(named.header.clone()),
        }
    }

    pub fn name(&self) -> &str {
        match &self.token {
            TokenKind::Own(name) | TokenKind::Flag(name) => name,
            TokenKind::Named(named) => &named.token.name,
        }
    }

    /// Tells one token from another, also from an earlier one of the same name. Empty for the daemons' own.
    pub fn key(&self) -> &str {
        match &self.token {
            TokenKind::Own(_) => "",
            TokenKind::Flag(flag) => flag,
            TokenKind::Named(named) => &named.hash,
        }
    }

    pub fn is_own(&self) -> bool {
        matches!(self.token, TokenKind::Own(_))
    }

    pub(crate) fn is_named(&self) -> bool {
        self.named().is_some()
    }

    fn named(&self) -> Option<&NamedToken> {
        if let TokenKind::Named(named) = &self.token { Some(named) } else { None }
    }

    /// Whether it may see and cancel what other tokens do. A daemon that calls for another has the role of that one here.
    pub fn is_operator(&self) -> bool {
        match &self.token {
            TokenKind::Own(_) => true,
            TokenKind::Flag(flag) => FLAGS.contains(&(Role::Admin, flag)),
            TokenKind::Named(named) => named.token.role == Role::Admin && named.token.collections.is_none(),
        }
    }

    pub(crate) fn is_dropped(&self) -> bool {
        self.named().is_some_and(NamedToken::is_dropped)
    }

    /// The only names that exist for it, if it has a list.
    pub fn collections(&self) -> Option<&BTreeSet<String>> {
        self.named()?.token.collections.as_ref()
    }

    pub fn sees(&self, collection: &str) -> bool {
        self.collections().is_none_or(|names| names.contains(collection))
    }

    /// What it may see of a map, unless that is all of it.
    pub fn restrict(&self, map: &Map) -> Option<Arc<Map>> {
        self.named()?.restrict(map)
    }

    /// What it lacks, and may have, of a map.
    pub fn map_update(&self, request: &GetMapRequest, map: &Map) -> MapUpdate {
        let Some(visible) = self.restrict(map) else {
            let update = request.update_from(map);
            return if self.role == Role::Member { update } else { update.without_tokens() };
        };
        // A collection that was renamed into its list has old partitions that it has never been sent.
        let is_renamed = visible.collections.values().any(|own| own.altered > request.have);
        GetMapRequest { have: if is_renamed { Version(0) } else { request.have }, ..*request }.update_from(&visible)
    }

    /// A collection that is not on its list gets the very error of one that does not exist.
    pub(crate) async fn check(&self, needs: Needs<'_>) -> Result<(), ClusterError> {
        let Some(named) = self.named().filter(|own| own.token.collections.is_some()) else { return Ok(()) };
        let forbid = |why: String| Err(ClusterError::new(ClusterErrorKind::Forbidden, why));
        match needs {
            Needs::Nothing => Ok(()),
            Needs::WholeCluster => {
                forbid("this needs a token for all collections, and the one given has a list".into())
            }
            Needs::NewName(name) if self.sees(name) => Ok(()),
            Needs::NewName(name) => forbid(format!("the token {:?} may not name a collection {name:?}", self.name())),
            Needs::Names(first, second) => match second.into_iter().chain([first]).rfind(|name| !self.sees(name)) {
                Some(name) => Err(named.source.read(|map| self.unknown_collection(map, name))),
                None => Ok(()),
            },
            Needs::Ids(version, first, second) => {
                let has_all = |map: &Map| {
                    let is_visible = |id| map.collections.get(&id).is_some_and(|own| self.sees(&own.name));
                    is_visible(first) && second.is_none_or(is_visible)
                };
                let is_decided = |map: &Map| has_all(map) || (version > Version(0) && map.version >= version);
                named.source.wait_for(CATCH_UP, is_decided).await;
                named.source.read(|map| {
                    let mut named = second.iter().chain([&first]).filter_map(|id| map.collections.get(id));
                    // Its caller is told only that the map is stale, which the daemon would not log as a refusal.
                    if let Some(hidden) = named.find(|own| !self.sees(&own.name)) {
                        let reason = format!("it named {:?} by its id", hidden.name);
                        tracing::warn!(request = %RequestId::current(), token = self.name(), reason, "refused");
                    }
                    if has_all(map) { Ok(()) } else { Err(ClusterError::stale(map.version)) }
                })
            }
            Needs::Both(both) => {
                for needs in *both {
                    Box::pin(self.check(needs)).await?;
                }
                Ok(())
            }
        }
    }

    fn unknown_collection(&self, map: &Map, name: &str) -> ClusterError {
        unknown_collection(name, map.published().map(|own| &*own.name).filter(|own| self.sees(own)))
    }

    /// Keeps the error of a handler that looked in all of `map` from suggesting a name that it may not see.
    pub fn restrict_error(&self, needs: &Needs<'_>, map: &Map, error: ClusterError) -> ClusterError {
        match needs {
            Needs::Names(name, _)
                if error.kind == ClusterErrorKind::NotFound && map.collection_named(name).is_err() =>
            {
                self.unknown_collection(map, name)
            }
            Needs::Both(both) => both.iter().fold(error, |error, needs| self.restrict_error(needs, map, error)),
            _ => error,
        }
    }
}

/// The state that a handler is given, which shows no more than its caller may see.
pub trait ForCaller: Send + Sync + 'static {
    fn for_caller(&self, caller: &Identity) -> Self;
}

impl ForCaller for Identity {
    fn for_caller(&self, caller: &Identity) -> Self {
        caller.clone()
    }
}

/// A daemon's own state is the same for all. The rules of the methods that take it say what may be asked of it.
impl<T: Send + Sync + 'static> ForCaller for Arc<T> {
    fn for_caller(&self, _: &Identity) -> Self {
        self.clone()
    }
}

impl<A: ForCaller, B: ForCaller> ForCaller for (A, B) {
    fn for_caller(&self, caller: &Identity) -> Self {
        (self.0.for_caller(caller), self.1.for_caller(caller))
    }
}
