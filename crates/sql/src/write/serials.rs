//! The numbers of serial columns. A node takes them from the coordinator in blocks, so that few inserts wait for it.

use std::collections::HashMap;
use std::ops::Range;

use meander_catalog::{Collection, CollectionId, Declaration, Map};
use meander_rpc::{ForCaller, Identity};
use tokio::sync::Mutex;

use super::declare::declare;
use crate::error::{Result, invalid};
use crate::host::Host;

pub const SERIAL_BLOCK: i64 = 1000;

/// What is left of this node's block, for each collection and column.
#[derive(Default)]
pub struct Serials(Mutex<HashMap<(CollectionId, String), Range<i64>>>);

impl Serials {
    /// So many numbers that nobody else is given, in rising order.
    pub async fn take(&self, host: &Host, collection: CollectionId, column: &str, count: usize) -> Result<Vec<i64>> {
        // The blocks are the node's, whoever inserts.
        let host = &Host::for_caller(host, &Identity::default());
        let (mut blocks, map) = (self.0.lock().await, host.map());
        let is_serial = |id, name: &str| {
            map.collection(id).is_ok_and(|own| own.sql.column(name).is_some_and(|own| own.next_serial.is_some()))
        };
        blocks.retain(|(id, name), _| is_serial(*id, name));
        let block = blocks.entry((collection, column.into())).or_default();
        let mut numbers = Vec::from_iter(block.by_ref().take(count));
        let missing = count - numbers.len();
        if missing > 0 {
            *block = declare(host, collection, |declaration| {
                let next = next_serial(declaration, column)?;
                let first = std::mem::replace(next, next.saturating_add(SERIAL_BLOCK.max(missing as i64)));
                Ok(first..*next)
            })
            .await?;
            numbers.extend(block.by_ref().take(missing));
        }
        Ok(numbers)
    }

    /// Has no lower number be given from now on, except from the blocks that other nodes already hold.
    pub async fn skip_to(&self, host: &Host, collection: CollectionId, column: &str, least: i64) -> Result<()> {
        let mut blocks = self.0.lock().await;
        blocks.entry((collection, column.into())).and_modify(|block| block.start = block.start.max(least));
        declare(host, collection, |own| next_serial(own, column).map(|next| *next = least.max(*next))).await
    }

    /// Keeps a table's blocks for the collection that a load has put in its place.
    pub async fn hand_over(&self, map: &Map, replaced: &Collection) {
        let (mut blocks, Ok(new)) = (self.0.lock().await, map.collection_named(&replaced.name)) else { return };
        for column in &replaced.sql.columns {
            if let Some(block) = blocks.remove(&(replaced.id, column.name.clone())) {
                blocks.entry((new.id, column.name.clone())).or_insert(block);
            }
        }
    }
}

fn next_serial<'a>(declaration: &'a mut Declaration, column: &str) -> Result<&'a mut i64> {
    let own = declaration.after.columns.iter_mut().find(|own| own.name == column);
    own.and_then(|own| own.next_serial.as_mut())
        .ok_or_else(|| invalid(format!("column {column:?} was altered meanwhile")))
}
