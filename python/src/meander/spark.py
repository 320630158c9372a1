"""A PySpark data source. Each task reads one group of partitions from the node that holds it.

>>> spark.dataSource.register(MeanderDataSource)
>>> spark.read.format("meander").option("nodes", "127.0.0.1:7401").option("where", "fare > 50").load("trips")

The options are `nodes`, `token`, `tls_ca`, `bbox` (W,S,E,N), `geometry` (WKT), `predicate`, `where` and `properties`.
Only the columns of the schema are read. With Spark's setting `spark.sql.python.filterPushdown.enabled`, the nodes also
apply a data frame's own filters, with their indexes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql.datasource import DataSource, DataSourceReader, InputPartition
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from ._nodes import Nodes, Part, given
from ._pushdown import to_cql2

__all__ = ["MeanderDataSource"]


class MeanderDataSource(DataSource):
    @classmethod
    def name(cls) -> str:
        return "meander"

    def schema(self) -> StructType:
        schema, _ = self._nodes().plan(self._command())
        return from_arrow_schema(pa.schema((own.name, plain(own.type)) for own in schema), prefer_timestamp_ntz=True)

    def reader(self, schema: StructType) -> DataSourceReader:
        return Reader(self._nodes(), self._command(), schema.names)

    def _nodes(self) -> Nodes:
        return Nodes(self.options.get("nodes", "127.0.0.1:7401"), self.options.get("token"), self.options.get("tls_ca"))

    def _command(self) -> dict[str, Any]:
        option = self.options.get
        search = given(
            collection=option("path") or option("collection"),
            bbox=[float(edge) for edge in bbox.split(",")] if (bbox := option("bbox")) else None,
            properties=names.split(",") if (names := option("properties")) else None,
            **{name: option(name) for name in ("geometry", "predicate", "where")},
        )
        return {"query": search}


def plain(own: pa.DataType) -> pa.DataType:
    """A type that Spark has."""
    own = getattr(own, "storage_type", own)
    if pa.types.is_timestamp(own):
        return pa.timestamp("us", "UTC" if own.tz else None)
    return pa.string() if pa.types.is_time(own) or pa.types.is_null(own) else own


class OptionalHook:
    """Spark refuses a reader that overrides `pushFilters` unless pushdown is turned on, and tells by `__func__`. This
    reader is right either way, so it shows Spark the default there."""

    def __init__(self, hook: Callable[[list[Any]], Iterable[Any]]):
        self._hook, self.__func__ = hook, getattr(DataSourceReader, "pushFilters", None)

    def __call__(self, filters: list[Any]) -> Iterable[Any]:
        return self._hook(filters)


class Reader(DataSourceReader):
    def __init__(self, nodes: Nodes, command: dict[str, Any], names: list[str]):
        # The first column is the id, and the last the geometry.
        _, *properties, geometry = nodes.plan(command)[0]
        self._types = {own.name: own.type for own in properties if b"ARROW:extension:name" not in (own.metadata or {})}
        wanted = [own.name for own in properties if own.name in names]
        self._search = command["query"] | {"properties": wanted, "omit_geometry": geometry.name not in names}
        self._nodes, self._names = nodes, names

    @property
    def pushFilters(self) -> OptionalHook:
        return OptionalHook(self._push_filters)

    def _push_filters(self, filters: list[Any]) -> Iterable[Any]:
        conditions = [self._search.get("where"), *(to_cql2(own, self._types) for own in filters)]
        if known := [own for own in conditions if own]:
            self._search["where"] = known[0] if len(known) == 1 else " AND ".join(f"({own})" for own in known)
        return filters

    def partitions(self) -> Sequence[InputPartition]:
        return [InputPartition(part) for part in self._nodes.plan({"query": self._search})[1]]

    def read(self, partition: InputPartition) -> Iterator[pa.RecordBatch]:
        part: Part = partition.value
        for batch in self._nodes.read(part):
            columns = (getattr(batch[name], "storage", batch[name]) for name in self._names)
            # Spark's timestamps end at microseconds, so finer ones are cut.
            yield pa.record_batch([own.cast(plain(own.type), safe=False) for own in columns], names=self._names)
