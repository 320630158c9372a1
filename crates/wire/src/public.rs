//! The methods of `meander.v1`.

use bytes::Bytes;
use meander_catalog::Fault;
use prost::Message;

use crate::method::{BULK, malformed};
use crate::v1::*;
use crate::{Packet, Payload, methods};

macro_rules! messages {
    ($($name:ty),* $(,)?) => {$(
        impl Payload for $name {
            fn to_packet(&self) -> Result<Packet, Fault> {
                Ok(Packet { head: self.encode_to_vec(), tail: Bytes::new() })
            }

            fn from_bytes(bytes: Bytes) -> Result<Self, Fault> {
                Self::decode(bytes).map_err(malformed)
            }
        }
    )*};
}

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
});

service!("meander.v1.WriteService" {
    Write(WriteRequest) -> WriteResponse: Write, BULK;
    CreateCollection(CreateCollectionRequest) -> CreateCollectionResponse: Write;
    DropCollection(DropCollectionRequest) -> DropCollectionResponse: Write;
});

messages!(GetRequest, DeleteRequest);
methods!("meander.v1.QueryService" { Get(GetRequest) -> QueryResponse: Read; });
methods!("meander.v1.WriteService" { Delete(DeleteRequest) -> WriteResponse: Write; });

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
    UpdateCollection(UpdateCollectionRequest) -> UpdateCollectionResponse: Admin;
    UpdateCoordinators(UpdateCoordinatorsRequest) -> UpdateCoordinatorsResponse: Admin;
    Verify(VerifyRequest) -> VerifyResponse: Admin;
    Recover(RecoverRequest) -> RecoverResponse: Admin;
});
