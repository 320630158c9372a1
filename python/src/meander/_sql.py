"""A SQL statement's parameters and its result."""

import base64
import datetime
import decimal
import json
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ._errors import Invalid

if TYPE_CHECKING:
    import geopandas
    import pandas


class SqlResult:
    """The rows of a statement that has run. One that gives none has no columns."""

    def __init__(self, table: pa.Table):
        self._table = table
        #: How many rows it gave or wrote.
        self.count = int((table.schema.metadata or {}).get(b"meander:written", table.num_rows))

    def __repr__(self) -> str:
        return f"SqlResult(count={self.count}, columns={self._table.column_names})"

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)

    def to_arrow(self) -> pa.Table:
        """Geometry is WKB, marked as GeoArrow."""
        return self._table

    def to_pandas(self) -> "pandas.DataFrame":
        from ._frames import to_frame

        return to_frame(self._table)

    def to_geopandas(self) -> "geopandas.GeoDataFrame":
        """The first column of geometry is the active one."""
        from ._frames import with_geometries

        return with_geometries(self.to_pandas(), self._table.schema)


def parameter(value: Any) -> dict[str, Any] | None:
    """As the node takes it. It travels beside the statement, so it is never read as SQL."""
    if hasattr(value, "wkb"):
        import shapely

        return {"geometry": [base64.b64encode(value.wkb).decode(), int(shapely.get_srid(value))]}
    match value.item() if hasattr(value, "dtype") and not isinstance(value, str | bytes) else value:
        case None:
            return None
        case bool(flag):
            return {"boolean": flag}
        case int(number):
            return {"integer": number}
        case float() | decimal.Decimal() as number:
            return {"float": str(number)}
        case str(text):
            return {"text": text}
        case bytes(data):
            return {"bytes": base64.b64encode(data).decode()}
        case datetime.datetime() as moment:
            return {"timestamp": moment.isoformat()}
        case datetime.date() as day:
            return {"date": day.isoformat()}
        case datetime.time() as time:
            return {"time": time.isoformat()}
        case dict() | list() as nested:
            return {"json": json.dumps(nested)}
    raise Invalid(f"a parameter cannot be a {type(value).__name__}")
