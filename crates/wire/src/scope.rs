//! What each request needs of a token that has a list of collections. The rpc crate checks it before a handler sees the request.

use meander_catalog::{CollectionId, Version};

use crate::{internal, v1};

pub enum Needs<'a> {
    /// Its handler works on what the token may see.
    Nothing,
    /// It acts on all collections, or on who may reach them.
    WholeCluster,
    /// Collections that the token may see.
    Names(&'a str, Option<&'a str>),
    /// The same, by their ids in a map of this version. Version 0 stands for any.
    Ids(Version, CollectionId, Option<CollectionId>),
    /// A name that the token may give to a collection.
    NewName(&'a str),
    Both(Box<[Self; 2]>),
}

impl Needs<'_> {
    /// The most that is shown of a request's text.
    pub const TEXT_LETTERS: usize = 1000;

    fn and(self, other: Option<Self>) -> Self {
        match other {
            Some(other) => Self::Both([self, other].into()),
            None => self,
        }
    }
}

pub trait Scoped {
    fn needs(&self) -> Needs<'_>;

    /// What the logs and the list of running queries show of it, where its collections would say too little and all of it too much.
    fn text(&self) -> Option<String> {
        None
    }
}

/// Gives requests their rule, as `Request, Request => |request| needs`, with `, |request| text` where they have one.
#[macro_export]
macro_rules! scopes {
    ($first:ty, $($rest:ty),+ => |$own:pat_param| $needs:expr) => {
        $crate::scopes!($first => |$own| $needs);
        $crate::scopes!($($rest),+ => |$own| $needs);
    };
    ($request:ty => |$own:pat_param| $needs:expr $(, |$shown:pat_param| $text:expr)?) => {
        impl $crate::Scoped for $request {
            fn needs(&self) -> $crate::Needs<'_> {
                let $own = self;
                $needs
            }
            $(fn text(&self) -> Option<String> {
                let $shown = self;
                $text
            })?
        }
    };
}

mod public {
    use super::Needs;
    use super::v1::*;

    scopes!(
        QueryRequest, CountRequest, AggregateRequest, GetRequest, HistoryRequest,
        WriteRequest, WriteIfRequest, UpdateRequest, DeleteRequest,
        DropCollectionRequest, UpdateCollectionRequest, ListPartitionsRequest, AdviseSizeRequest,
        AddIndexRequest, ListIndexesRequest, DropIndexRequest
        => |own| Needs::Names(&own.collection, None)
    );
    scopes!(JoinRequest => |own| Needs::Names(&own.left, Some(&own.right)));
    scopes!(WatchRequest => |own| Needs::Names(&own.collection, own.zones.as_deref()));
    scopes!(CreateCollectionRequest => |own| Needs::NewName(&own.name));
    scopes!(
        AlterCollectionRequest => |own| Needs::Names(&own.collection, None).and(own.name.as_deref().map(Needs::NewName))
    );
    // Its URL may hold a secret too.
    scopes!(
        AddHookRequest => |own| own.watch.as_ref().map_or(Needs::Nothing, |watch| watch.needs()),
        |own| Some(format!("{:?} on {:?}", own.name, own.watch.as_ref().map_or("", |watch| &watch.collection)))
    );
    scopes!(SqlRequest => |_| Needs::Nothing, |own| Some(own.sql.chars().take(Needs::TEXT_LETTERS).collect()));
    scopes!(
        ListCollectionsRequest, StatusRequest, ListSettingsRequest, VerifyRequest,
        PlanBalanceRequest, AwaitBalanceRequest, ListHistoryRequest, MovePartitionRequest,
        ListHooksRequest, DropHookRequest, ListQueriesRequest, CancelQueryRequest
        => |_| Needs::Nothing
    );
    scopes!(
        SetSettingRequest, RunBalanceRequest, UpdateNodeRequest, RemoveNodeRequest, PromoteNodeRequest,
        UpdateCoordinatorsRequest, RecoverRequest, ListTokensRequest, DropTokenRequest
        => |_| Needs::WholeCluster
    );
    scopes!(
        AddTokenRequest => |_| Needs::WholeCluster,
        |own| Some(format!("{:?} with the role {:?} for {:?}", own.name, own.role, own.collections))
    );
}

mod routing {
    use super::internal::*;
    use super::{CollectionId, Needs, Version};

    const ANY: Version = Version(0);

    scopes!(GetMapRequest => |_| Needs::Nothing);
    scopes!(
        ScanRequest, CountRequest, NearestRequest, SortRequest, AggregateRequest, SampleRequest, RenderTileRequest
        => |own| Needs::Ids(own.scope.seen.version, own.scope.table.collection(), None)
    );
    scopes!(LookupRequest, UploadRequest => |own| Needs::Ids(own.version, own.table.collection(), None));
    scopes!(
        LocateRequest, WriteRequest, EditRequest, GetVersionsRequest, ReadChangesRequest
        => |own| Needs::Ids(own.version, own.collection, None)
    );
    scopes!(LogSpanRequest => |own| Needs::Ids(Version(own.version), CollectionId(own.collection), None));
    scopes!(AwaitChangesRequest => |own| Needs::Ids(ANY, CollectionId(own.collection), None));
    scopes!(JoinFragmentRequest => |own| {
        let ids = Needs::Ids(own.version, own.left.collection, Some(own.right.collection));
        Needs::Names(&own.left.name, Some(&own.right.name)).and(Some(ids))
    });
    scopes!(OpenLoadRequest => |own| {
        let others = own.append_to.or(own.draft.beside).map(|first| Needs::Ids(ANY, first, own.draft.beside));
        Needs::NewName(&own.draft.name).and(others)
    });
    scopes!(RenewLoadRequest, AbandonLoadRequest, AddFieldsRequest => |own| Needs::Ids(ANY, own.collection, None));
    scopes!(PublishRequest => |own| Needs::Ids(ANY, own.collection, own.append_to));
}
