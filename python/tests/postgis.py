"""A real PostGIS in a folder of its own, and how its answers are compared with Meander's."""

import datetime
import decimal
import json
import math
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pyarrow as pa
import pytest
import shapely

TYPES = {"int64": "bigint", "double": "float8", "string": "text", "large_string": "text"}
#: The kinds of Arrow type that may stand for each of PostgreSQL's. Any other is text.
KINDS = {
    "bool": ["bool"],
    "int2": ["int"],
    "int4": ["int"],
    "int8": ["int"],
    "float4": ["float"],
    "float8": ["double"],
    "numeric": ["double", "decimal", "int"],
    "date": ["date"],
    "time": ["time64"],
    "timestamp": ["timestamp"],
    "timestamptz": ["timestamp"],
    "interval": ["duration", "month_day_nano_interval"],
    "bytea": ["binary"],
    "geometry": ["geoarrow.wkb"],
    "geography": ["geoarrow.wkb"],
    "json": ["arrow.json"],
    "jsonb": ["arrow.json"],
}


class PostGIS:
    def __init__(self):
        if not any(Path("/usr/share/postgresql").glob("*/extension/postgis.control")):
            assert "CI" not in os.environ, "CI lacks PostGIS"
            pytest.skip("it needs PostGIS")
        self.folder = Path(tempfile.mkdtemp())
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)
        self.control("initdb", "-A", "trust", "-U", "judge", "--no-sync", "--locale", "C.UTF-8")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        settings = f"-h 127.0.0.1 -p {port} -c fsync=off -c jit=off -c timezone=UTC"
        self.control("pg_ctl", "start", "-l", "log", "-o", f"-k {self.folder} {settings}")
        self.url = f"postgresql://judge@127.0.0.1:{port}/postgres"
        self.connection = psycopg.connect(self.url, autocommit=True)
        self.connection.execute("CREATE EXTENSION postgis")

    def control(self, program, *arguments):
        command = [max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}")), "-D", "data", *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, stdout=subprocess.DEVNULL)

    def stop(self):
        self.control("pg_ctl", "stop", "-m", "immediate")
        shutil.rmtree(self.folder)

    def load(self, name, frame):
        """With the columns that a collection has: `_id`, the fields and `geometry`."""
        table = pa.table(frame.drop(columns="geometry").reset_index(names="_id"))
        columns = ", ".join(f'"{field.name}" {TYPES[str(field.type)]}' for field in table.schema)
        self.connection.execute(f"CREATE TABLE {name} ({columns}, geometry geometry, PRIMARY KEY (_id))")
        shapes = shapely.set_srid(frame.geometry.to_numpy(), frame.crs.to_epsg())
        with self.connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            cells = [own.to_pylist() for own in table.columns]
            for row in zip(*cells, shapely.to_wkb(shapes, hex=True, include_srid=True), strict=True):
                copy.write_row(row)
        self.connection.execute(f"CREATE INDEX ON {name} USING gist (geometry); ANALYZE {name}")

    def run(self, statement):
        """The columns' names and types, the rows, and how many were given or written."""
        cursor = self.connection.execute(statement)
        name = "SELECT typname FROM pg_type WHERE oid = %s"
        described = cursor.description or []
        types = [self.connection.execute(name, [own.type_code]).fetchone()[0] for own in described]
        rows = [[plain(*cell) for cell in zip(row, types, strict=True)] for row in (cursor if described else [])]
        return [own.name for own in described], types, rows, max(cursor.rowcount, 0)


def plain(value, kind):
    if value is None:
        return None
    if kind in ("geometry", "geography", "geoarrow.wkb"):
        return shapely.from_wkb(value)
    if kind == "arrow.json":
        return json.loads(value)
    if isinstance(value, pa.MonthDayNano):
        return datetime.timedelta(30 * value.months + value.days, microseconds=value.nanoseconds / 1000)
    return float(value) if isinstance(value, decimal.Decimal) else value


def kind_of(field):
    marked = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", marked or str(field.type))


def is_same(ours, theirs, tolerance, is_exact_shape):
    """With `is_exact_shape` two geometries have the same vertices in the same order, and otherwise the same points."""
    if isinstance(ours, shapely.Geometry) and isinstance(theirs, shapely.Geometry):
        if ours.geom_type != theirs.geom_type or ours.is_empty or theirs.is_empty:
            return ours.geom_type == theirs.geom_type and ours.is_empty == theirs.is_empty
        gap = tolerance * max(1, *map(abs, theirs.bounds))
        if is_exact_shape:
            heights = [shapely.get_coordinates(own, include_z=True)[:, 2].tolist() for own in (ours, theirs)]
            return ours.equals_exact(theirs, gap) and is_same(*heights, tolerance, True)
        return ours.hausdorff_distance(theirs) <= gap and abs(ours.area - theirs.area) <= gap * theirs.length
    if isinstance(ours, list) and isinstance(theirs, list):
        pairs = zip(ours, theirs, strict=False)
        return len(ours) == len(theirs) and all(is_same(*pair, tolerance, is_exact_shape) for pair in pairs)
    if isinstance(ours, dict) and isinstance(theirs, dict):
        pairs = ((ours[key], theirs[key]) for key in ours)
        return ours.keys() == theirs.keys() and all(is_same(*pair, tolerance, is_exact_shape) for pair in pairs)
    if float in (type(ours), type(theirs)) and {type(ours), type(theirs)} <= {int, float}:
        return math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=tolerance / 1000) or str(ours) == str(theirs)
    return ours == theirs
