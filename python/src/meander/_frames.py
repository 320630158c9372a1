"""Between Arrow tables and the frames of pandas and GeoPandas."""

import json
import re
from typing import TYPE_CHECKING

import pandas
import pyarrow as pa

from ._errors import Invalid

if TYPE_CHECKING:
    import geopandas

ID = "_id"
EXTENSION = b"ARROW:extension:name"
NARROWER = {"Float32": pa.float32()} | {
    f"{sign}Int{bits}": pa.type_for_alias(f"{sign.lower()}int{bits}") for sign in ("", "U") for bits in (8, 16, 32, 64)
}
TIMESTAMP = re.compile(r'Timestamp\((\w+)(?:, "(.*)")?\)')


def to_table(frame: "geopandas.GeoDataFrame", index_is_id: bool) -> pa.Table:
    table = pa.table(frame.to_arrow(index=False, geometry_encoding="WKB"))
    # A node takes the first column of geometries for the geometry.
    table = table.select(sorted(table.column_names, key=lambda name: name != frame.active_geometry_name))
    if index_is_id and ID not in table.column_names:
        if not frame.index.is_unique:
            raise Invalid("the index has repeats, so it cannot be the ids: reset it, or name a column with id=")
        table = table.append_column(ID, pa.array(frame.index))
    return table


def to_frame(table: pa.Table) -> pandas.DataFrame:
    frame = pandas.DataFrame(dict(enumerate(map(to_series, table.schema, table.columns))))
    return frame.set_axis(table.column_names, axis="columns")


def extension_of(field: pa.Field) -> str:
    return str(getattr(field.type, "extension_name", (field.metadata or {}).get(EXTENSION, b"").decode()))


def to_series(field: pa.Field, column: pa.ChunkedArray) -> pandas.Series:
    metadata = field.metadata or {}
    if isinstance(field.type, pa.BaseExtensionType):
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], field.type.storage_type)
    if extension_of(field) == "arrow.json":
        return pandas.Series([text and json.loads(text) for text in column.to_pylist()], dtype=object)
    column = as_loaded(column, metadata.get(b"meander:type", b"").decode())
    # Python's times of day end at microseconds.
    if column.type == pa.time64("ns") and any(own and own % 1000 for own in column.cast(pa.int64()).to_pylist()):
        column = column.cast(pa.string())
    # Without a type that has nulls, pandas would turn integers into floats and booleans into objects.
    if column.null_count and pa.types.is_integer(column.type):
        nullable = pandas.api.types.pandas_dtype(str(column.type).replace("int", "Int").replace("u", "U"))
        return column.to_pandas(types_mapper=lambda _: nullable)
    return column.to_pandas(types_mapper={pa.bool_(): pandas.BooleanDtype()}.get if column.null_count else None)


def as_loaded(column: pa.ChunkedArray, loaded: str) -> pa.ChunkedArray:
    """The column in the type that it was loaded with, unless later writes have outgrown that."""
    if loaded.startswith("Dictionary"):
        return column.dictionary_encode()
    wanted = NARROWER.get(loaded)
    if (match := TIMESTAMP.fullmatch(loaded)) and pa.types.is_timestamp(column.type):
        wanted = pa.timestamp(match[1].replace("µ", "u"), match[2])
    try:
        narrow = column.cast(wanted) if wanted else column
        # A 32-bit float that a later load took from a file is stored as the number that it prints as.
        wide = narrow.cast(pa.string()) if wanted == pa.float32() else narrow
        return narrow if any(own.cast(column.type).equals(column) for own in (narrow, wide)) else column
    except pa.ArrowException:
        return column


def with_geometry(frame: pandas.DataFrame, schema: pa.Schema) -> "geopandas.GeoDataFrame":
    """For features, whose geometry is the last column."""
    return with_geometries(frame, pa.schema([schema.field(len(schema) - 1)]))


def with_geometries(frame: pandas.DataFrame, schema: pa.Schema) -> "geopandas.GeoDataFrame":
    import geopandas

    spatial = [field for field in schema if extension_of(field) == "geoarrow.wkb"]
    if not spatial:
        raise Invalid("the answer has no geometry: use to_pandas()")
    for field in spatial:
        crs = geopandas.GeoDataFrame.from_arrow(pa.schema([field]).empty_table()).crs
        frame[field.name] = geopandas.GeoSeries.from_wkb(frame[field.name], crs=crs)
    return geopandas.GeoDataFrame(frame, geometry=spatial[0].name)
