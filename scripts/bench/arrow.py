"""A whole collection into a pyarrow table: by the Python client, and from PostGIS through psycopg."""

import statistics
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

import pyarrow as pa

from . import workload
from .meander import Meander
from .postgis import PostGIS
from .report import rounded
from .system import timed

SELECT = "SELECT id, ST_AsBinary(geometry) FROM points"


def to_table(rows: Iterable[tuple[Any, ...]]) -> pa.Table:
    held = list(rows)
    ids, geometries = pa.array([row[0] for row in held], pa.int64()), pa.array([row[1] for row in held], pa.binary())
    return pa.table({"id": ids, "geometry": geometries})


def fetched(postgis: PostGIS) -> pa.Table:
    return to_table(postgis.connection.execute(SELECT, binary=True).fetchall())


def copied(postgis: PostGIS) -> pa.Table:
    with postgis.connection.cursor().copy(f"COPY ({SELECT}) TO STDOUT (FORMAT binary)") as copy:
        copy.set_types(["int8", "bytea"])
        return to_table(copy.rows())


def arrow() -> Iterator[list[str]]:
    points = workload.points()
    with closing(Meander()) as cluster, closing(PostGIS()) as postgis:
        count = cluster.load(points).count
        postgis.load(points)
        client = cluster.connect()
        ways: dict[str, Callable[[], int]] = {
            "Meander, `query(...).to_arrow()`": lambda: len(client.query("points").to_arrow()),
            "PostGIS, psycopg's binary `fetchall`": lambda: len(fetched(postgis)),
            "PostGIS, psycopg's binary `COPY`": lambda: len(copied(postgis)),
        }
        rounds = [[timed(way) for way in ways.values()] for _ in range(5)]
    if any(figure.count != count for figures in rounds for figure in figures):
        raise SystemExit(f"a table did not have {count} rows")
    own, *peers = seconds = [statistics.median(figure.value for figure in way) for way in zip(*rounds, strict=True)]
    for way, taken in zip(ways, seconds, strict=True):
        yield [way, f"{rounded(taken * 1000)} ms"]
    yield ["against the quicker of those", f"{min(peers) / own:.1f}×"]
