"""Connections to nodes. Any node takes any call, so one that cannot be reached is passed over."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import flight

from ._errors import Invalid, IsCoordinator, Unavailable, translated

T = TypeVar("T")
# How gRPC says that nothing answered.
UNREACHED = "failed to connect"
ADVICE = "Start one with `meander local`, or give its gRPC address to connect() or in MEANDER_CLUSTER."


@dataclass(frozen=True)
class Part:
    """Some of an answer, and the node that holds it."""

    ticket: bytes
    address: str | None = None


class Nodes:
    """It can be pickled, and connects again where it is used."""

    def __init__(self, addresses: str | Sequence[str], token: str | None, tls_ca: str | os.PathLike[str] | None):
        self._seeds = addresses.split(",") if isinstance(addresses, str) else list(addresses)
        if not self._seeds:
            raise Invalid("no address of a node was given")
        self._token = token or os.environ.get("MEANDER_TOKEN")
        tls_ca = tls_ca or os.environ.get("MEANDER_TLS_CA")
        self._authority = Path(tls_ca).read_bytes() if tls_ca else None
        self._named: list[str] = []
        self._clients: dict[str, flight.FlightClient] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_clients": {}}

    @property
    def options(self) -> flight.FlightCallOptions:
        return flight.FlightCallOptions(
            headers=[(b"authorization", f"Bearer {self._token}".encode())] if self._token else []
        )

    def call(self, work: Callable[[flight.FlightClient], T], first: str | None = None) -> T:
        """A coordinator names nodes, which are then tried first."""
        failures: dict[str, Unavailable | IsCoordinator] = {}
        while address := next((own for own in [first, *self._named, *self._seeds] if own and own not in failures), ""):
            try:
                return self._call(work, address)
            except IsCoordinator as error:
                self._named, failures[address] = error.nodes, error
            except Unavailable as error:
                failures[address] = error
        *_, last = [own for own in failures.values() if isinstance(own, Unavailable)] or [Unavailable("no node is up")]
        if UNREACHED in str(last):
            raise Unavailable(f"cannot reach a cluster at {', '.join(failures)}: {last}\n  {ADVICE}") from None
        raise last

    def _call(self, work: Callable[[flight.FlightClient], T], address: str) -> T:
        with translated():
            if address not in self._clients:
                scheme = "grpc+tls" if self._authority else "grpc+tcp"
                self._clients[address] = flight.FlightClient(
                    f"{scheme}://{address.strip()}", tls_root_certs=self._authority
                )
            return work(self._clients[address])

    def plan(self, command: Mapping[str, Any]) -> tuple[pa.Schema, list[Part]]:
        descriptor = flight.FlightDescriptor.for_command(encode(command))
        info = self.call(lambda client: client.get_flight_info(descriptor, self.options))
        places = [[own.uri.decode().partition("://")[2] for own in endpoint.locations] for endpoint in info.endpoints]
        return info.schema, [Part(own.ticket.ticket, *at[:1]) for own, at in zip(info.endpoints, places, strict=True)]

    def read(self, part: Part) -> Iterator[pa.RecordBatch]:
        reader = self.call(lambda client: client.do_get(flight.Ticket(part.ticket), self.options), part.address)
        try:
            with translated():
                yield from (chunk.data for chunk in reader)
        finally:
            reader.cancel()

    def close(self) -> None:
        while self._clients:
            self._clients.popitem()[1].close()


def encode(command: Mapping[str, Any]) -> bytes:
    """NumPy's numbers and arrays, and pandas's, are taken as plain ones."""
    return json.dumps(
        command, default=lambda value: value.tolist() if hasattr(value, "tolist") else list(value)
    ).encode()


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
