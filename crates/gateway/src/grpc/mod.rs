//! The services of `meander.v1`.

mod aggregate;
mod changes;
mod edit;
mod join;
mod query;
mod sql;
mod write;

use meander_router::Router;
use meander_rpc::Routes;
use meander_wire::Method;
use meander_wire::internal::{AbandonLoadRequest, AddFieldsRequest, OpenLoadRequest, PublishRequest, RenewLoadRequest};
use meander_wire::v1::*;

use crate::Services;

/// Serves every public method, and passes on those that the leading coordinator answers.
pub fn add_routes(routes: &mut Routes, Services { router, sql }: &Services) {
    routes.duplex(SqlRequest::PATH, sql, sql::execute);
    routes.stream(sql, sql::run_fragment);
    routes.stream(router, query::query);
    routes.unary(router, query::count);
    routes.stream(router, aggregate::aggregate);
    routes.stream(router, join::join);
    routes.stream(router, query::get);
    routes.unary(router, write::write);
    routes.duplex(WriteRequest::STREAM_PATH, router, write::write_stream);
    routes.unary(router, write::delete);
    routes.unary(router, edit::write_if);
    routes.unary(router, edit::update);
    routes.stream(router, changes::watch);
    routes.stream(router, changes::history);
    routes.mark_long_lived::<WatchRequest>();

    macro_rules! pass_on {
        ($($request:ty),*) => {$(
            routes.relay::<$request, _, _>(router, |router: Router, request| async move {
                router.cluster().relay(<$request>::PATH, request).await
            });
        )*};
    }
    pass_on!(ListCollectionsRequest, CreateCollectionRequest, AlterCollectionRequest, DropCollectionRequest);
    pass_on!(AddHookRequest, ListHooksRequest, DropHookRequest);
    pass_on!(AddTokenRequest, ListTokensRequest, DropTokenRequest, ListQueriesRequest, CancelQueryRequest);
    pass_on!(ListIndexesRequest, AddIndexRequest, DropIndexRequest);
    pass_on!(StatusRequest, ListPartitionsRequest, ListSettingsRequest, SetSettingRequest, VerifyRequest);
    pass_on!(PlanBalanceRequest, RunBalanceRequest, AwaitBalanceRequest, ListHistoryRequest, MovePartitionRequest);
    pass_on!(UpdateNodeRequest, RemoveNodeRequest, UpdateCollectionRequest, UpdateCoordinatorsRequest, RecoverRequest);
    pass_on!(
        PromoteNodeRequest,
        AdviseSizeRequest,
        OpenLoadRequest,
        RenewLoadRequest,
        AbandonLoadRequest,
        PublishRequest,
        AddFieldsRequest
    );
}
