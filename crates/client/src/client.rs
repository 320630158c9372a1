//! Connecting, and every call that a program can make. The router and the loader do the work.

use std::path::PathBuf;
use std::sync::Arc;

use meander_router::{Cluster, Router};
use meander_rpc::{Access, Peers, Tls};

use crate::{
    Aggregated, Aggregation, Alteration, Batch, Changes, CollectionInfo, Count, Edited, Error, Features, HookInfo, Id,
    IndexInfo, Join, JoinCount, LeftCounts, Load, LoadOptions, NewCollection, Pairs, Precondition, Query, Role,
    RunningQuery, SqlResults, TokenInfo, Update, Value, Watch, Writes, Written,
};

/// A connection to a cluster. Clones share their connections and their map.
#[derive(Clone)]
pub struct Client {
    router: Router,
}

/// How to connect.
#[derive(Clone, Default)]
pub struct Options {
    token: Option<String>,
    tls_ca: Option<PathBuf>,
}

impl Options {
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Connects with TLS, and trusts the authorities in this PEM file.
    pub fn tls_ca(mut self, path: impl Into<PathBuf>) -> Self {
        self.tls_ca = Some(path.into());
        self
    }
}

impl Client {
    /// Connects through any of `addresses`, each the `HOST:PORT` of a coordinator or a node.
    pub async fn connect(addresses: &[impl AsRef<str>], options: Options) -> Result<Self, Error> {
        let tls = options.tls_ca.as_deref().map(Tls::client).transpose()?;
        let peers = Peers::new(Access::new(options.token.as_deref(), tls)?);
        let seeds = addresses.iter().map(|address| address.as_ref().into()).collect();
        Ok(Self { router: Router::new(Arc::new(Cluster::connect(peers, seeds).await?)) })
    }

    /// For Meander's own crates. It may change in any release.
    #[doc(hidden)]
    pub fn router(&self) -> &Router {
        &self.router
    }

    /// For Meander's own crates. It may change in any release.
    #[doc(hidden)]
    pub fn cluster(&self) -> &Arc<Cluster> {
        self.router.cluster()
    }

    pub async fn collections(&self) -> Result<Vec<CollectionInfo>, Error> {
        self.router.collections().await
    }

    /// Makes an empty collection.
    pub async fn create_collection(&self, name: &str, new: NewCollection) -> Result<(), Error> {
        self.router.create_collection(name, new).await
    }

    /// Deletes a collection and all of its features.
    pub async fn drop_collection(&self, name: &str) -> Result<(), Error> {
        self.router.drop_collection(name).await
    }

    /// Renames a collection, renames and drops its fields, or changes its retention, at once and without rewriting its features.
    pub async fn alter(&self, collection: &str, alteration: Alteration) -> Result<(), Error> {
        self.router.alter(collection, alteration).await
    }

    /// Indexes a property, and returns when the index is in use. The nodes go on with it even if this is dropped.
    pub async fn add_index(&self, collection: &str, property: &str) -> Result<IndexInfo, Error> {
        self.router.start_index(collection, property, false).await?;
        self.router.await_index(collection, property, |_| {}).await
    }

    pub async fn drop_index(&self, collection: &str, property: &str) -> Result<(), Error> {
        self.router.drop_index(collection, property).await
    }

    /// A collection's indexes, with how far each has been built.
    pub async fn indexes(&self, collection: &str) -> Result<Vec<IndexInfo>, Error> {
        self.router.indexes(collection).await
    }

    /// Begins a collection that appears with all of its features or not at all. This is many times faster than
    /// writing them, and leaves the nodes even.
    pub async fn load(&self, name: &str, options: LoadOptions) -> Result<Load, Error> {
        Load::begin(&self.router, name, options).await
    }

    /// When this returns, every write is on the disk of every in-sync replica, and every later query sees it.
    ///
    /// Each feature is written whole or not at all, but a call that fails may have written some of them. Repeating
    /// it duplicates nothing. It fails if, halfway through, the collection is replaced by one in another CRS.
    pub async fn write(&self, collection: &str, writes: &Writes) -> Result<Written, Error> {
        self.router.write(collection, writes).await
    }

    /// Writes only what meets a precondition, which is tested while no other write to the feature can come between.
    pub async fn write_if(
        &self,
        collection: &str,
        writes: &Writes,
        precondition: Precondition,
    ) -> Result<Edited, Error> {
        self.router.write_if(collection, writes, precondition).await
    }

    /// Updates the features with these ids, each at most once. An id that names none is passed over.
    pub async fn update(&self, collection: &str, ids: &[Id<'_>], update: &Update) -> Result<Edited, Error> {
        self.router.update(collection, ids, update).await
    }

    /// Updates the features that the query finds, and that still match as they are written. It must have a filter.
    pub async fn update_where(&self, query: &Query, update: &Update) -> Result<Edited, Error> {
        self.router.update_where(query, update).await
    }

    /// Deletes the features that the query finds and that still match as they are deleted, and says how many. The query
    /// must have a filter.
    pub async fn delete(&self, query: &Query) -> Result<u64, Error> {
        self.router.delete(query).await
    }

    /// The features with these ids, in the order asked. An id that names none is passed over.
    pub async fn get(&self, collection: &str, ids: &[Id<'_>]) -> Result<Batch, Error> {
        self.router.get(collection, ids).await
    }

    /// The same, with [`Batch::versions`].
    pub async fn get_with_versions(&self, collection: &str, ids: &[Id<'_>]) -> Result<Batch, Error> {
        self.router.get_with_versions(collection, ids).await
    }

    /// Starts a query. It fails here, before any feature is given, if a partition that it needs cannot be reached.
    pub async fn query(&self, query: &Query) -> Result<Features, Error> {
        self.router.query(query).await
    }

    /// How many features the query would give.
    pub async fn count(&self, query: &Query) -> Result<Count, Error> {
        self.router.count(query).await
    }

    /// Aggregates the features that the query selects.
    pub async fn aggregate(&self, query: &Query, aggregation: &Aggregation) -> Result<Aggregated, Error> {
        self.router.aggregate(query, aggregation).await
    }

    /// Runs statements in PostgreSQL's dialect, with these values for `$1`, `$2` and so on. Read the results to their
    /// end: dropping them cancels what has not run yet.
    pub async fn sql(&self, statements: &str, parameters: &[Value<'_>]) -> Result<SqlResults, Error> {
        self.router.sql(statements, parameters).await
    }

    /// Starts to read a collection's changes. When it returns, every write that begins from then on is among them.
    pub async fn watch(&self, watch: &Watch) -> Result<Changes, Error> {
        self.router.watch(watch).await
    }

    /// The kept changes of one id, oldest first.
    pub async fn history(&self, collection: &str, id: Id<'_>) -> Result<Changes, Error> {
        self.router.history(collection, id).await
    }

    /// Has the cluster POST what the watch gives from now on, and returns the secret that signs those requests.
    pub async fn add_hook(&self, name: &str, watch: &Watch, url: &str) -> Result<String, Error> {
        self.router.add_hook(name, watch, url).await
    }

    pub async fn hooks(&self) -> Result<Vec<HookInfo>, Error> {
        self.router.hooks().await
    }

    pub async fn drop_hook(&self, name: &str) -> Result<(), Error> {
        self.router.drop_hook(name).await
    }

    /// Adds a named token, and returns its secret. With `collections`, no others exist for it.
    pub async fn add_token(&self, name: &str, role: Role, collections: &[&str]) -> Result<String, Error> {
        self.router.add_token(name, role, collections.iter().map(ToString::to_string).collect()).await
    }

    pub async fn tokens(&self) -> Result<Vec<TokenInfo>, Error> {
        self.router.tokens().await
    }

    /// Deletes a named token, and ends its calls and connections.
    pub async fn drop_token(&self, name: &str) -> Result<(), Error> {
        self.router.drop_token(name).await
    }

    /// Those of this client's token, or of all if it has the admin role and no list of collections.
    pub async fn running_queries(&self) -> Result<Vec<RunningQuery>, Error> {
        self.router.running_queries().await
    }

    /// Ends one of the [running queries](Self::running_queries) with an error.
    pub async fn cancel_query(&self, id: &str) -> Result<(), Error> {
        self.router.cancel_query(id).await
    }

    /// The ids of each pair.
    pub async fn join(&self, join: &Join) -> Result<Pairs, Error> {
        self.router.join(join).await
    }

    /// Each left feature's id, with the number of its pairs.
    pub async fn count_by_left(&self, join: &Join) -> Result<LeftCounts, Error> {
        self.router.count_by_left(join).await
    }

    pub async fn count_pairs(&self, join: &Join) -> Result<JoinCount, Error> {
        self.router.count_pairs(join).await
    }
}
