"""A range query through any one node, with a client generated from proto/ alone.

pip install grpcio grpcio-tools
python examples/range_query.py 127.0.0.1:7401 towns 5.9,45.8,10.5,47.8
"""

import sys
from pathlib import Path

import grpc

# grpcio-tools compiles the files as they are imported. `python -m grpc_tools.protoc` would write the same modules.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "proto"))
messages, services = grpc.protos_and_services("meander/v1/query.proto")


def main(address: str, collection: str, window: str) -> None:
    west, south, east, north = map(float, window.split(","))
    request = messages.QueryRequest(
        collection=collection,
        selection={"bbox": {"west": west, "south": south, "east": east, "north": north}},
    )
    # One feature can be larger than gRPC's usual limit of 4 MiB.
    with grpc.insecure_channel(address, [("grpc.max_receive_message_length", -1)]) as channel:
        names: list[str] = []
        for response in services.QueryServiceStub(channel).Query(request):
            names = [field.name for field in response.fields] or names
            for feature in response.features:
                properties = {
                    names[own.field]: getattr(own, kind) if (kind := own.WhichOneof("value")) else None
                    for own in feature.properties
                }
                print(getattr(feature, feature.WhichOneof("id")), f"{len(feature.geometry)} bytes of WKB", properties)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: range_query.py ADDRESS COLLECTION W,S,E,N")
    try:
        main(*sys.argv[1:])
    except grpc.RpcError as error:
        sys.exit(f"error: {error.details()}")
