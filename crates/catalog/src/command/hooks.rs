//! Hooks: what each delivers, who runs it, and how far it has got. They are not in the map, which any reader is given.

use std::sync::Arc;

use meander_feature::Position;
use meander_geometry::Rect;
use serde::{Deserialize, Serialize};

use crate::cluster_map::collection::check_name;
use crate::{Alteration, Catalog, ClusterError, CollectionId, Map, NodeId, Version};

const MOST_HOOKS: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hook {
    /// Drawn at random, to tell it from an earlier hook of the same name.
    pub id: u64,
    pub url: String,
    pub secret: String,
    pub collection: CollectionId,
    pub window: Option<Rect>,
    pub filter: Option<String>,
    pub zones: Option<String>,
    /// All up to this time has been delivered.
    pub cursor: Position,
    /// The node that runs it, and when that node's process joined.
    pub runner: Option<(NodeId, Version)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum HookChange {
    Add(String, Box<Hook>),
    Drop(String),
    /// A process takes on a hook that nobody runs, and says how far its hooks have got.
    Run {
        runner: (NodeId, Version),
        claim: Option<u64>,
        cursors: Vec<(u64, Position)>,
    },
}

impl Hook {
    /// Whether its runner may still hold a lease.
    pub fn is_run(&self, map: &Map) -> bool {
        self.runner.is_some_and(|(node, joined)| map.node(node).is_ok_and(|node| node.up && node.joined == joined))
    }

    /// Whether its filter has this word. That may be inside a text, which is near enough to refuse an alteration.
    fn mentions(&self, field: &str) -> bool {
        let (filter, field) = (self.filter.as_deref().unwrap_or_default(), field.replace('"', "\"\""));
        let is_in_word = |own: char| own.is_alphanumeric() || own == '_';
        filter
            .match_indices(&field)
            .any(|(at, _)| !filter[..at].ends_with(is_in_word) && !filter[at + field.len()..].starts_with(is_in_word))
    }
}

impl Catalog {
    pub fn hook(&self, name: &str) -> Result<&Arc<Hook>, ClusterError> {
        let unknown = || ClusterError::not_found(format!("there is no hook {name:?}; `meander hook list` lists them"));
        self.hooks.get(name).ok_or_else(unknown)
    }

    /// A hook knows its zones and its filter's fields by their names, and would stop without them.
    pub(super) fn admit_alteration(&self, id: CollectionId, alteration: &Alteration) -> Result<(), ClusterError> {
        let name = &self.map.collection(id)?.name;
        let is_renamed = alteration.name.as_ref().is_some_and(|new| new != name);
        for (hook_name, hook) in &self.hooks {
            let mut fields = alteration.renamed_fields.keys().chain(&alteration.dropped_fields);
            let zones = hook.zones.as_ref().filter(|zones| is_renamed && *zones == name);
            if let Some(used) = zones.or(fields.find(|field| hook.collection == id && hook.mentions(field))) {
                return Err(ClusterError::conflict(format!(
                    "the hook {hook_name:?} uses {used:?}: drop the hook first"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn change_hooks(&mut self, map: &mut Map, change: HookChange) -> Result<(), ClusterError> {
        match change {
            HookChange::Add(name, hook) => {
                check_name("hook", &name)?;
                match self.hooks.get(&name) {
                    // The request has come again.
                    Some(held) if (&held.secret, &held.url) == (&hook.secret, &hook.url) => {}
                    Some(_) => return Err(ClusterError::conflict(format!("there is already a hook {name:?}"))),
                    None if self.hooks.len() >= MOST_HOOKS => {
                        return Err(ClusterError::invalid(format!("a cluster can have at most {MOST_HOOKS} hooks")));
                    }
                    None => drop(self.hooks.insert(name, hook.into())),
                }
            }
            HookChange::Drop(name) => {
                self.hook(&name)?;
                self.hooks.remove(&name);
            }
            HookChange::Run { runner, claim, cursors } => {
                for hook in self.hooks.values_mut() {
                    if Some(hook.id) == claim && !hook.is_run(map) {
                        Arc::make_mut(hook).runner = Some(runner);
                    }
                    if let Some((_, cursor)) =
                        cursors.iter().find(|(id, cursor)| *id == hook.id && *cursor > hook.cursor)
                    {
                        Arc::make_mut(hook).cursor = *cursor;
                    }
                }
            }
        }
        if map.roster.has_hooks == self.hooks.is_empty() {
            map.roster_mut().has_hooks = !self.hooks.is_empty();
        }
        Ok(())
    }
}
