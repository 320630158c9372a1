"""An answer that has been planned, and is read when it is asked for."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ._nodes import Nodes

if TYPE_CHECKING:
    import geopandas
    import pandas

THREADS = 8


class Answer:
    """Each way of reading it asks the cluster anew. DuckDB, Polars and others take it as an Arrow stream."""

    def __init__(self, nodes: Nodes, command: Mapping[str, Any], ordered: bool = False):
        self._nodes, self._ordered = nodes, ordered
        self._schema, self._parts = nodes.plan(command)
        self._has_features = "query" in command

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def to_reader(self) -> pa.RecordBatchReader:
        """A batch at a time, for an answer that is larger than memory."""
        batches = (batch for part in self._parts for batch in self._nodes.read(part))
        return pa.RecordBatchReader.from_batches(self._schema, batches)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def to_arrow(self) -> pa.Table:
        """Reads from the nodes in parallel. Geometry is WKB with GeoArrow's metadata."""
        with ThreadPoolExecutor(THREADS) as pool:
            parts = pool.map(lambda part: list(self._nodes.read(part)), self._parts)
            return pa.Table.from_batches([batch for part in parts for batch in part], self._schema)

    def to_pandas(self) -> "pandas.DataFrame":
        """Features are indexed by id, and in its order unless they were asked for in another."""
        from ._frames import to_frame

        frame = to_frame(self.to_arrow())
        if not self._has_features:
            return frame
        frame = frame.set_index(self._schema.names[0])
        return frame if self._ordered else frame.sort_index()

    def to_geopandas(self) -> "geopandas.GeoDataFrame":
        """The same, with the geometry and its CRS."""
        from ._frames import with_geometry

        return with_geometry(self.to_pandas(), self._schema)
