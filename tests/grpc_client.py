"""Drives the public services of the node at argv[1] as another language's generated client would."""

import struct
import sys
from pathlib import Path

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "proto"))
query, query_services = grpc.protos_and_services("meander/v1/query.proto")
write, write_services = grpc.protos_and_services("meander/v1/write.proto")
admin, admin_services = grpc.protos_and_services("meander/v1/admin.proto")


def put(ids, value):
    # Big-endian WKB, which is stored as little-endian.
    features = [{"integer_id": id, "geometry": struct.pack(">BIdd", 0, 1, id, 1), "properties": [value]} for id in ids]
    return write.WriteRequest(collection="py", fields=["size"], put=features)


def refusal(call, request):
    try:
        call(request)
    except grpc.RpcError as error:
        return error.code(), error.details()
    raise AssertionError(f"{request} was accepted")


with grpc.insecure_channel(sys.argv[1]) as channel:
    reader, writer = query_services.QueryServiceStub(channel), write_services.WriteServiceStub(channel)
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    assert "meander.v1.QueryService" in ProtoReflectionDescriptorDatabase(channel).get_services()

    writer.CreateCollection(write.CreateCollectionRequest(name="py"))
    assert writer.Write(put([1], {"integer": 5})).inserted == 1
    replies = writer.WriteStream(iter([put(range(50), {"float": 0.5}), put(range(50, 100), {})]))
    assert [(reply.inserted, reply.replaced) for reply in replies] == [(49, 1), (50, 0)]

    [reply] = reader.Get(query.GetRequest(collection="py", ids=[{"text_id": "1"}, {"integer_id": 1000}]))
    [feature] = reply.features
    assert (feature.geometry, feature.properties[0].float) == (struct.pack("<BIdd", 1, 1, 1, 1), 0.5)
    assert [field.name for field in reply.fields] == ["size"]

    window = {"bbox": {"west": 0, "south": 0, "east": 9, "north": 1}}
    assert writer.Delete(write.DeleteRequest(collection="py", selection=window)).deleted == 10
    assert writer.Write(write.WriteRequest(collection="py", delete=[{"integer_id": 99}])).deleted == 1
    assert reader.Count(query.CountRequest(collection="py")).count == 89
    assert len(admin_services.AdminServiceStub(channel).Status(admin.StatusRequest()).nodes) == 2

    code, details = refusal(writer.Write, put([1], {"text": "large"}))
    assert code == grpc.StatusCode.INVALID_ARGUMENT and '"size"' in details, details
    broken = write.WriteRequest(collection="py", put=[{"integer_id": 1, "geometry": b"\1\1"}])
    assert refusal(writer.Write, broken)[0] == grpc.StatusCode.INVALID_ARGUMENT
    assert refusal(writer.Delete, write.DeleteRequest(collection="py"))[0] == grpc.StatusCode.INVALID_ARGUMENT
    writer.DropCollection(write.DropCollectionRequest(collection="py"))
    assert refusal(reader.Count, query.CountRequest(collection="py"))[0] == grpc.StatusCode.NOT_FOUND
