"""What can be asked of a cluster."""

import base64
import datetime
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict

import pyarrow as pa
from pyarrow import flight

from ._answer import Answer
from ._changes import Changes
from ._errors import translated
from ._nodes import Nodes, Part, encode, given
from ._sql import SqlResult, parameter

if TYPE_CHECKING:
    import geopandas
    from typing_extensions import Unpack

# About the most bytes sent in one message.
MESSAGE_BYTES = 4 << 20
# The coordinator and the first node of `meander local`.
LOCAL_CLUSTER = "127.0.0.1:7400,127.0.0.1:7401"


class HasWkt(Protocol):
    @property
    def wkt(self) -> str: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Data: TypeAlias = "geopandas.GeoDataFrame | ArrowStream"
#: One id, or several.
Ids: TypeAlias = int | str | Iterable[int | str]
#: A number is seconds, and 0 turns off what it is the time of.
Span: TypeAlias = "float | datetime.timedelta"


class Selection(TypedDict, total=False):
    """Which features. With nothing given, all of them."""

    #: West, south, east and north, in the collection's CRS.
    bbox: Sequence[float]
    #: WKT, or a Shapely geometry.
    geometry: str | HasWkt
    #: For "feature predicate geometry"; `intersects` unless given.
    predicate: str
    #: CQL2 text, such as "population > 5000".
    where: str


@dataclass(frozen=True)
class Written:
    inserted: int
    replaced: int
    #: The feature's new version, after a write with `if_version`.
    version: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Updated:
    features: int
    #: The new version of each feature that was named, by its id as text.
    versions: dict[str, str]


def connect(
    nodes: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    tls_ca: str | os.PathLike[str] | None = None,
) -> "Cluster":
    """`nodes` are the HOST:PORT of any coordinators or nodes, as the command line's `--cluster` takes them.

    The defaults are MEANDER_CLUSTER, or else a cluster on this machine, MEANDER_TOKEN and MEANDER_TLS_CA.
    """
    if nodes is None:
        nodes = os.environ.get("MEANDER_CLUSTER") or LOCAL_CLUSTER
    return Cluster(Nodes(nodes, token, tls_ca))


def search(collection: str, selection: Selection, **more: Any) -> dict[str, Any]:
    geometry = selection.get("geometry")
    return given(**{"collection": collection, **selection, "geometry": getattr(geometry, "wkt", geometry), **more})


def listed(ids: Ids) -> list[int | str]:
    """A bare string is one id, not one for each letter."""
    return [ids] if isinstance(ids, str) or not isinstance(ids, Iterable) else list(ids)


def names(some: str | Sequence[str] | None) -> list[str] | None:
    return [some] if isinstance(some, str) else list(some) if some else None


def spelt(value: object) -> object:
    """What JSON has no value for goes as text, which the node reads as its field's type."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def retention(**spans: "Span | None") -> dict[str, float]:
    seconds = {name: own.total_seconds() if isinstance(own, datetime.timedelta) else own for name, own in spans.items()}
    return given(**seconds)


class Cluster:
    def __init__(self, nodes: Nodes):
        self._nodes = nodes

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._nodes.close()

    def collections(self) -> dict[str, int]:
        """Each collection's name, and how many features it has."""
        flights = self._nodes.call(lambda client: list(client.list_flights(options=self._nodes.options)))
        return {own.descriptor.path[0].decode(): own.total_records for own in flights}

    def query(
        self,
        collection: str,
        *,
        properties: Sequence[str] | None = None,
        limit: int | None = None,
        order_by: str | Sequence[str] | None = None,
        times_as_text: bool = False,
        **selection: "Unpack[Selection]",
    ) -> Answer:
        """`order_by` is one or more properties, such as "fare:desc". Nulls come last, and ties go by id."""
        asked = search(collection, selection, properties=properties, limit=limit, order_by=names(order_by))
        return Answer(self._nodes, {"query": asked | {"times_as_text": times_as_text}}, ordered=bool(order_by))

    def sql(self, statement: str, parameters: Sequence[object] = ()) -> SqlResult:
        """Runs SQL now, with `parameters` as $1, $2 and so on. Of several statements, the last gives the result."""
        ticket = flight.Ticket(encode({"sql": {"statement": statement, "parameters": [*map(parameter, parameters)]}}))
        client = self._reachable()
        with translated():
            return SqlResult(client.do_get(ticket, self._nodes.options).read_all())

    def explain(
        self,
        collection: str,
        *,
        limit: int | None = None,
        order_by: str | Sequence[str] | None = None,
        **selection: "Unpack[Selection]",
    ) -> dict[str, Any]:
        """Runs a query, and gives the indexes that it used and what each node contributed."""
        nodes = self._table(
            {"explain": search(collection, selection, limit=limit, order_by=names(order_by))}
        ).to_pylist()
        indexes = {name for node in nodes for name in json.loads(node.pop("indexes"))}
        return {"features": sum(node["features"] for node in nodes), "indexes": sorted(indexes), "nodes": nodes}

    def aggregate(
        self,
        collection: str,
        *,
        by: str | None = None,
        grid: float | None = None,
        sum: str | Sequence[str] | None = None,
        avg: str | Sequence[str] | None = None,
        min: str | Sequence[str] | None = None,
        max: str | Sequence[str] | None = None,
        **selection: "Unpack[Selection]",
    ) -> pa.Table:
        """A row for each value of `by`, for each cell of size `grid`, or for all: its `count`, `sum_fare` and so on."""
        measures = given(sum=names(sum), avg=names(avg), min=names(min), max=names(max))
        return self._table({"aggregate": given(query=search(collection, selection), by=by, grid=grid) | measures})

    def indexes(self, collection: str) -> list[dict[str, Any]]:
        """Each index's `property` and `bytes`, whether it is `ready`, and its `progress` from 0 to 1."""
        return list(self._table({"indexes": {"collection": collection}}).to_pylist())

    def add_index(self, collection: str, property: str) -> None:
        """Returns when the index is in use."""
        self._act("add_index", {"collection": collection, "property": property})

    def drop_index(self, collection: str, property: str) -> None:
        self._act("drop_index", {"collection": collection, "property": property})

    def count(self, collection: str, **selection: "Unpack[Selection]") -> int:
        [batch] = self._nodes.read(Part(encode({"count": search(collection, selection)})))
        return int(batch[0][0].as_py())

    def get(self, collection: str, ids: Ids) -> Answer:
        """In the order asked. An id that names no feature is passed over."""
        return Answer(self._nodes, {"query": search(collection, {}, ids=listed(ids))}, ordered=True)

    def get_with_versions(self, collection: str, ids: Ids) -> tuple[pa.Table, dict[str, str]]:
        """The features, and the version of each by its id as text."""
        table = self._table({"query": search(collection, {}, ids=listed(ids), versions=True)})
        return table, json.loads(table.schema.metadata[b"meander:versions"])

    def nearest(
        self,
        collection: str,
        point: Sequence[float],
        k: int | None = None,
        *,
        radius: float | None = None,
        properties: Sequence[str] | None = None,
        **selection: "Unpack[Selection]",
    ) -> Answer:
        """The `k` nearest, or all within `radius`, nearest first and with a `distance`: metres in lon/lat."""
        asked = search(collection, selection, near=point, k=k, radius=radius, properties=properties)
        return Answer(self._nodes, {"query": asked}, ordered=True)

    def join(
        self,
        left: str,
        right: str,
        *,
        predicate: str | None = None,
        distance: float | None = None,
        left_where: str | None = None,
        right_where: str | None = None,
        count_by_left: bool = False,
    ) -> Answer:
        """The ids of each pair, as `left` and `right`; or each `left` id and its `count`."""
        pairing = given(left=left, right=right, predicate=predicate, distance=distance, count_by_left=count_by_left)
        return Answer(self._nodes, {"join": pairing | given(left_where=left_where, right_where=right_where)})

    def load(
        self,
        collection: str,
        data: Data,
        *,
        id: str | None = None,
        replace: bool = False,
        replicas: int | None = None,
        indexes: str | Sequence[str] | None = None,
        time: str | None = None,
        keep_changes: "Span | None" = None,
        expire_after: "Span | None" = None,
        no_geometry: bool = False,
    ) -> Written:
        """Makes a collection, which appears whole or not at all. Ids are the column `id`, or else a frame's index.
        The collection remembers that column for `meander load`. A frame's geometry is its active one. `indexes` are
        the properties to index, and `time` is the one that is the collection's time, which is indexed too.
        `keep_changes` is how long changes are kept for `watch`, and `expire_after` how long a feature outlives its
        last write. `no_geometry` takes a table that has none."""
        command = given(collection=collection, id=id, mode="replace" if replace else "create", replicas=replicas)
        command |= retention(keep_changes=keep_changes, expire_after=expire_after)
        command |= given(indexes=names(indexes), time=time, no_geometry=no_geometry or None)
        return self._put(command, data, index_is_id=id is None)

    def write(
        self,
        collection: str,
        data: Data,
        *,
        id: str | None = None,
        if_absent: bool = False,
        if_version: str | None = None,
        no_geometry: bool = False,
    ) -> Written:
        """Inserts, or replaces by id. Ids are the column `id`, or else an index that has a name, as an answer's has.
        With neither, the features get new ids. `if_absent` passes over the ids that are taken. `if_version` is for a
        single row, and raises `PreconditionFailed` unless its feature has that version. `no_geometry` is as in
        `load`."""
        is_named = getattr(getattr(data, "index", None), "name", None) is not None
        command = given(collection=collection, id=id, mode="write", if_absent=if_absent or None, if_version=if_version)
        return self._put(command | given(no_geometry=no_geometry or None), data, index_is_id=id is None and is_named)

    def update(
        self,
        collection: str,
        ids: Ids | None = None,
        *,
        bbox: Sequence[float] | None = None,
        where: str | None = None,
        set: Mapping[str, object] | None = None,
        add: Mapping[str, float] | None = None,
        geometry: str | HasWkt | None = None,
        if_version: str | None = None,
        idempotency_key: str | None = None,
    ) -> Updated:
        """Changes part of each feature that is named by `ids`, or found by `bbox` and `where`. `geometry` is the new
        one. A call that raises `Unavailable` may have been done: give it an `idempotency_key` to repeat it safely."""
        query = given(collection=collection, ids=None if ids is None else listed(ids), bbox=bbox, where=where)
        values = {name: spelt(value) for name, value in (set or {}).items()}
        changes = given(set=values, add=add and dict(add), geometry=getattr(geometry, "wkt", geometry))
        body = given(query=query, if_version=if_version, idempotency_key=idempotency_key) | changes
        result = self._act_once("update", body)
        return Updated(result["updated"], result["versions"])

    def delete(
        self,
        collection: str,
        ids: Ids | None = None,
        *,
        if_version: str | None = None,
        **selection: "Unpack[Selection]",
    ) -> int:
        """Deletes by id, or what a selection finds, and says how many. `if_version` is as for `write`."""
        query = search(collection, selection, ids=None if ids is None else listed(ids))
        if if_version is None:
            return int(self._act("delete", query)["deleted"])
        return int(self._act_once("delete_if", {"query": query, "if_version": if_version})["deleted"])

    def alter(
        self,
        collection: str,
        *,
        rename: str | None = None,
        rename_fields: Mapping[str, str] | None = None,
        drop_fields: str | Sequence[str] | None = None,
        time: str | None = None,
        keep_changes: "Span | None" = None,
        expire_after: "Span | None" = None,
    ) -> None:
        """Renames the collection, or renames and drops fields, at once. `time` names its time, and indexes that.
        The last two are as for `load`, and 0 turns either off."""
        fields = given(rename_fields=rename_fields and dict(rename_fields), drop_fields=names(drop_fields))
        fields |= retention(keep_changes=keep_changes, expire_after=expire_after)
        self._act_once("alter", given(collection=collection, rename=rename, time=time) | fields)

    def drop(self, collection: str) -> None:
        self._act("drop", {"collection": collection})

    def watch(
        self,
        collection: str,
        *,
        bbox: Sequence[float] | None = None,
        where: str | None = None,
        zones: str | None = None,
        start: str = "now",
        until_now: bool = False,
    ) -> Changes:
        """The changes to features that match before or after them, or with `zones` their enter and exit events.
        `start` is "now", "start" or a cursor. It has begun when this returns, and ends only with `until_now`."""
        asked = given(collection=collection, bbox=bbox, where=where, zones=zones, start=start, until_now=until_now)
        return Changes(self._nodes, {"watch": asked})

    def history(self, collection: str, id: int | str) -> list[dict[str, Any]]:
        """The kept changes of one feature, oldest first."""
        return list(Changes(self._nodes, {"history": {"collection": collection, "id": id}}))

    def add_hook(
        self,
        name: str,
        collection: str,
        url: str,
        *,
        bbox: Sequence[float] | None = None,
        where: str | None = None,
        zones: str | None = None,
    ) -> str:
        """Has the cluster post what `watch` would give, and returns the secret that signs those requests."""
        watch = given(collection=collection, bbox=bbox, where=where, zones=zones)
        return str(self._act_once("add_hook", {"name": name, "url": url, "watch": watch})["secret"])

    def hooks(self) -> list[dict[str, Any]]:
        """As `meander hook list --json` prints them."""
        return list(self._act("list_hooks", {}))

    def drop_hook(self, name: str) -> None:
        self._act_once("drop_hook", {"name": name})

    def add_token(self, name: str, role: str, *, collections: Sequence[str] | None = None) -> str:
        """Adds a token with the role read, write or admin, and returns its secret. With `collections`, no others exist
        for it."""
        if collections is not None and (isinstance(collections, str) or not collections):
            raise ValueError("collections must be a list of one name or more, or None for all")
        body = {"name": name, "role": role, "collections": list(collections or [])}
        return str(self._act_once("add_token", body)["secret"])

    def tokens(self) -> list[dict[str, Any]]:
        """As `meander token list --json` prints them."""
        return list(self._act("list_tokens", {}))

    def drop_token(self, name: str) -> None:
        self._act_once("drop_token", {"name": name})

    def running_queries(self) -> list[dict[str, Any]]:
        """As `meander queries --json` prints them."""
        return list(self._act("list_queries", {}))

    def cancel_query(self, id: str) -> None:
        self._act_once("cancel_query", {"id": id})

    def _table(self, command: dict[str, Any]) -> pa.Table:
        ticket = flight.Ticket(encode(command))
        return self._nodes.call(lambda client: client.do_get(ticket, self._nodes.options).read_all())

    def _act(self, name: str, body: dict[str, Any]) -> Any:
        return self._nodes.call(lambda client: self._act_at(client, name, body))

    def _act_once(self, name: str, body: dict[str, Any]) -> Any:
        client = self._reachable()
        with translated():
            return self._act_at(client, name, body)

    def _act_at(self, client: flight.FlightClient, name: str, body: dict[str, Any]) -> Any:
        [result] = client.do_action(flight.Action(name, encode(body)), self._nodes.options)
        return json.loads(result.body.to_pybytes())

    def _reachable(self) -> flight.FlightClient:
        """For what must not be repeated, such as an addition or a write of new ids: only this search is tried again."""

        def reached(client: flight.FlightClient) -> flight.FlightClient:
            client.list_actions(self._nodes.options)
            return client

        return self._nodes.call(reached)

    def _put(self, command: dict[str, Any], data: Data, index_is_id: bool) -> Written:
        if hasattr(data, "active_geometry_name"):
            from ._frames import to_table

            data = to_table(data, index_is_id)
        # A stream that failed halfway would look complete to the node, so all of it is read first.
        table = pa.table(data)
        rows = max(1, MESSAGE_BYTES * table.num_rows // max(1, table.nbytes))
        descriptor = flight.FlightDescriptor.for_command(encode(command))
        client = self._reachable()
        with translated():
            writer, results = client.do_put(descriptor, table.schema, self._nodes.options)
            writer.write_table(table, rows)
            writer.done_writing()
            result = results.read()
            writer.close()
        counts = json.loads(result.to_pybytes())
        return Written(counts["inserted"], counts["replaced"], counts.get("version"))
