//! The methods of `meander.v1`.

use bytes::Bytes;
use meander_catalog::ClusterError;
use prost::{Message, encoding};

use crate::method::{BULK, malformed, messages};
use crate::v1::*;
use crate::{Packet, Payload, methods};

/// Methods whose request and reply types no other method has.
macro_rules! service {
    ($service:literal { $($name:ident($request:ty) -> $reply:ty: $role:ident $(, $limit:expr)?;)* }) => {
        messages!($($request, $reply),*);
        methods!($service { $($name($request) -> $reply: $role $(, $limit)?;)* });
    };
}

service!("meander.v1.QueryService" {
    Query(QueryRequest) -> QueryResponse: Read;
    Count(CountRequest) -> CountResponse: Read;
    Aggregate(AggregateRequest) -> AggregateResponse: Read;
    Join(JoinRequest) -> JoinResponse: Read;
    ListCollections(ListCollectionsRequest) -> ListCollectionsResponse: Read;
    ListIndexes(ListIndexesRequest) -> ListIndexesResponse: Read;
});

service!("meander.v1.WriteService" {
    CreateCollection(CreateCollectionRequest) -> CreateCollectionResponse: Write;
    AlterCollection(AlterCollectionRequest) -> AlterCollectionResponse: Write;
    DropCollection(DropCollectionRequest) -> DropCollectionResponse: Write;
    AddIndex(AddIndexRequest) -> AddIndexResponse: Write;
    DropIndex(DropIndexRequest) -> DropIndexResponse: Write;
});

messages!(GetRequest, DeleteRequest, WriteResponse, UpdateRequest, EditResponse);
methods!("meander.v1.QueryService" { Get(GetRequest) -> QueryResponse: Read; });
methods!("meander.v1.WriteService" {
    Write(WriteRequest) -> WriteResponse: Write, BULK;
    WriteIf(WriteIfRequest) -> EditResponse: Write, BULK;
    Update(UpdateRequest) -> EditResponse: Write;
    Delete(DeleteRequest) -> WriteResponse: Write;
});

/// The most features, ids, names and values in one write. Each takes far more room decoded than it need on the wire.
const WRITE_ITEMS: usize = 4_000_000;
const PUT: u32 = 3;

macro_rules! writes {
    ($($request:ty),*) => {$(
        impl Payload for $request {
            fn to_packet(&self) -> Result<Packet, ClusterError> {
                Ok(Packet { head: self.encode_to_vec(), tail: Bytes::new() })
            }

            fn from_bytes(bytes: Bytes) -> Result<Self, ClusterError> {
                check_items(&bytes).and_then(|()| Self::decode(bytes).map_err(malformed))
            }
        }
    )*};
}

writes!(WriteRequest, WriteIfRequest);

fn check_items(write: &[u8]) -> Result<(), ClusterError> {
    if write.len() > 2 * WRITE_ITEMS && count_fields(write, Some(PUT)).map_err(malformed)? > WRITE_ITEMS {
        return Err(ClusterError::invalid(format!(
            "a write has over {WRITE_ITEMS} features and values: send smaller ones"
        )));
    }
    Ok(())
}

/// The fields of a message, with those of the messages in its field `nested`.
fn count_fields(mut rest: &[u8], nested: Option<u32>) -> Result<usize, prost::DecodeError> {
    let mut count = 0;
    while !rest.is_empty() {
        let (field, wire_type) = encoding::decode_key(&mut rest)?;
        let mut value = rest;
        encoding::skip_field(wire_type, field, &mut rest, Default::default())?;
        if Some(field) == nested && wire_type == encoding::WireType::LengthDelimited {
            encoding::decode_varint(&mut value)?;
            count += count_fields(&value[..value.len() - rest.len()], None)?;
        }
        count += 1;
    }
    Ok(count)
}

impl WriteRequest {
    /// The method that takes a stream of these.
    pub const STREAM_PATH: &str = "/meander.v1.WriteService/WriteStream";
}

service!("meander.v1.AdminService" {
    Status(StatusRequest) -> StatusResponse: Read;
    ListPartitions(ListPartitionsRequest) -> ListPartitionsResponse: Read;
    ListSettings(ListSettingsRequest) -> ListSettingsResponse: Read;
    PlanBalance(PlanBalanceRequest) -> PlanBalanceResponse: Read;
    AdviseSize(AdviseSizeRequest) -> AdviseSizeResponse: Read;
    AwaitBalance(AwaitBalanceRequest) -> AwaitBalanceResponse: Read;
    ListHistory(ListHistoryRequest) -> ListHistoryResponse: Read;
    SetSetting(SetSettingRequest) -> SetSettingResponse: Admin;
    RunBalance(RunBalanceRequest) -> RunBalanceResponse: Admin;
    MovePartition(MovePartitionRequest) -> MovePartitionResponse: Admin;
    UpdateNode(UpdateNodeRequest) -> UpdateNodeResponse: Admin;
    RemoveNode(RemoveNodeRequest) -> RemoveNodeResponse: Admin;
    PromoteNode(PromoteNodeRequest) -> PromoteNodeResponse: Admin;
    UpdateCollection(UpdateCollectionRequest) -> UpdateCollectionResponse: Admin;
    UpdateCoordinators(UpdateCoordinatorsRequest) -> UpdateCoordinatorsResponse: Admin;
    Verify(VerifyRequest) -> VerifyResponse: Admin;
    Recover(RecoverRequest) -> RecoverResponse: Admin;
    AddToken(AddTokenRequest) -> AddTokenResponse: Admin;
    ListTokens(ListTokensRequest) -> ListTokensResponse: Admin;
    DropToken(DropTokenRequest) -> DropTokenResponse: Admin;
    ListQueries(ListQueriesRequest) -> ListQueriesResponse: Read;
    CancelQuery(CancelQueryRequest) -> CancelQueryResponse: Read;
});

service!("meander.v1.SqlService" { Execute(SqlRequest) -> SqlResponse: Read; });

messages!(HistoryRequest);
methods!("meander.v1.ChangeService" { History(HistoryRequest) -> WatchResponse: Read; });
service!("meander.v1.ChangeService" {
    Watch(WatchRequest) -> WatchResponse: Read;
    AddHook(AddHookRequest) -> AddHookResponse: Admin;
    ListHooks(ListHooksRequest) -> ListHooksResponse: Admin;
    DropHook(DropHookRequest) -> DropHookResponse: Admin;
});
