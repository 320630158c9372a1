//! Named tokens, and the part of the map that one with a list of collections may see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::collection::check_name;
use crate::{Catalog, ClusterError, Map, Roster};

/// Every node is sent all of them whenever the roster changes.
const MOST_TOKENS: usize = 1024;
const MOST_COLLECTIONS: usize = 256;

/// What a caller may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    Read,
    Write,
    Admin,
    /// A daemon of this cluster.
    Member,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
            Self::Member => "member",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    /// The only names that exist for it. Absent: all do.
    pub collections: Option<BTreeSet<String>>,
    /// Milliseconds since 1970 by the leader's clock.
    pub added: u64,
}

/// By the SHA-256 of each one's secret, in hexadecimal.
pub type Tokens = BTreeMap<String, Arc<Token>>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TokenChange {
    Add { hash: String, token: Token },
    Drop { name: String },
}

impl Token {
    fn check(&self) -> Result<(), ClusterError> {
        check_name("token", &self.name)?;
        // The logs call a token that a daemon was started with by its flag.
        if self.name.starts_with('-') {
            return Err(ClusterError::invalid("a token's name cannot start with a hyphen"));
        }
        if self.collections.as_ref().is_some_and(|names| names.len() > MOST_COLLECTIONS) {
            return Err(ClusterError::invalid(format!("a token can list at most {MOST_COLLECTIONS} collections")));
        }
        self.collections.iter().flatten().try_for_each(|name| check_name("collection", name))
    }
}

impl Roster {
    pub(crate) fn change_tokens(&mut self, change: TokenChange) -> Result<(), ClusterError> {
        let hash_of = |name: &str| self.tokens.iter().find(|(_, own)| own.name == name).map(|(hash, _)| hash.clone());
        match change {
            TokenChange::Add { hash, token } => {
                token.check()?;
                match hash_of(&token.name) {
                    // The request has come again.
                    Some(held) if held == hash => {}
                    Some(_) => {
                        return Err(ClusterError::conflict(format!(
                            "there is already a token {:?}: drop it first, or choose another name",
                            token.name
                        )));
                    }
                    None if self.tokens.contains_key(&hash) => {
                        return Err(ClusterError::conflict("another token has this secret"));
                    }
                    None if self.tokens.len() >= MOST_TOKENS => {
                        return Err(ClusterError::invalid(format!("a cluster can have at most {MOST_TOKENS} tokens")));
                    }
                    None => drop(self.tokens.insert(hash, token.into())),
                }
            }
            TokenChange::Drop { name } => {
                let unknown =
                    || ClusterError::not_found(format!("there is no token {name:?}; `meander token list` lists them"));
                let hash = hash_of(&name).ok_or_else(unknown)?;
                self.tokens.remove(&hash);
            }
        }
        Ok(())
    }

    pub(crate) fn without_tokens(self: &Arc<Self>) -> Arc<Self> {
        if self.tokens.is_empty() { self.clone() } else { Arc::new(Self { tokens: Tokens::new(), ..(**self).clone() }) }
    }
}

impl Map {
    /// The map as it would be if there were no tokens, and no collections but those with these names.
    pub fn restricted(&self, names: &BTreeSet<String>) -> Self {
        let is_listed = |id| self.collections.get(&id).is_some_and(|own| names.contains(&own.name));
        let mut map = Self { roster: self.roster.without_tokens(), ..self.clone() };
        map.collections.retain(|id, _| is_listed(*id));
        map.tables.retain(|id, _| is_listed(id.collection()));
        for collection in map.collections.values_mut().filter(|own| own.beside.is_some_and(|host| !is_listed(host))) {
            Arc::make_mut(collection).beside = None;
        }
        map
    }
}

impl Catalog {
    /// The same for all that the coordinators keep.
    pub fn restricted(&self, names: &BTreeSet<String>) -> Self {
        let mut catalog = Self { map: self.map.restricted(names), ..self.clone() };
        let Self { map, move_log, balancing, placements, hooks, .. } = &mut catalog;
        balancing.retain(|table| map.tables.contains_key(table));
        placements.retain(|table, _| map.tables.contains_key(table));
        hooks.retain(|_, hook| {
            map.collections.contains_key(&hook.collection) && hook.zones.iter().all(|zones| names.contains(zones))
        });
        move_log.history.retain(|task| names.contains(&task.collection));
        let moves = || move_log.history.iter().filter(|task| task.action == "move");
        (move_log.moves, move_log.moved_bytes) = (moves().count() as u64, moves().map(|task| task.bytes).sum());
        catalog
    }
}
