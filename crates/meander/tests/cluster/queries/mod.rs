//! Predicates, nearest searches, filters, aggregates, joins and paging.

mod answers;
mod brute_force;
mod interfaces;

use meander_client::{Client, Cursor, Join, Query};

use crate::support::Cluster;

/// What one run of a query gave, in the order given.
#[derive(Debug, Default)]
struct Found {
    ids: Vec<String>,
    distances: Vec<f64>,
    cursor: Option<Cursor>,
}

fn find(cluster: &Cluster, client: &Client, query: &Query) -> Found {
    cluster.runtime.block_on(async {
        let (mut features, mut found) = (client.query(query).await.unwrap(), Found::default());
        while let Some(batch) = features.next().await.unwrap() {
            found.ids.extend(batch.iter().map(|feature| feature.unwrap().id().to_string()));
            found.distances.extend(batch.distances());
        }
        Found { cursor: features.cursor(), ..found }
    })
}

fn count_pairs(cluster: &Cluster, client: &Client, join: &Join) -> u64 {
    cluster.runtime.block_on(client.count_pairs(join)).unwrap().pairs
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}
