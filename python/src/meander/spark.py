"""A PySpark data source. Each task reads one group of partitions from the node that holds it.

>>> spark.dataSource.register(MeanderDataSource)
>>> spark.read.format("meander").option("nodes", "127.0.0.1:7401").option("where", "fare > 50").load("trips")

The options are `nodes`, `token`, `tls_ca`, `bbox` (W,S,E,N), `geometry` (WKT), `predicate`, `where` and
`properties`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql.datasource import DataSource, DataSourceReader, InputPartition
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from ._nodes import Nodes, Part, given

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


class Reader(DataSourceReader):
    def __init__(self, nodes: Nodes, command: dict[str, Any], names: list[str]):
        self._nodes, self._command, self._names = nodes, command, names

    def partitions(self) -> Sequence[InputPartition]:
        return [InputPartition(part) for part in self._nodes.plan(self._command)[1]]

    def read(self, partition: InputPartition) -> Iterator[pa.RecordBatch]:
        part: Part = partition.value
        for batch in self._nodes.read(part):
            columns = (getattr(batch[name], "storage", batch[name]) for name in self._names)
            # Spark's timestamps end at microseconds, so finer ones are cut.
            yield pa.record_batch([own.cast(plain(own.type), safe=False) for own in columns], names=self._names)
