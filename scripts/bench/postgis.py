"""PostGIS, set up to win: binary COPY, a primary key, GiST, CLUSTER, prepared statements, and binary rows that stay in
libpq and are never turned into Python objects. It runs as a server of its own on a free loopback port."""

import multiprocessing
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.parquet as pq

from .system import BATCH, FLEET, SINGLES, WARM_UP, Figure, System, median_ms, repeated_ms, timed
from .workload import WORK, Dataset, Search, rows

SETTINGS = {
    "shared_buffers": "4GB",
    "maintenance_work_mem": "1GB",
    "work_mem": "256MB",
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "max_wal_size": "8GB",
    "random_page_cost": "1.1",
    "autovacuum": "off",
    "jit": "off",
}
TYPES = {
    pa.int64(): "int8",
    pa.float64(): "float8",
    pa.string(): "text",
    pa.large_string(): "text",
    pa.timestamp("us"): "timestamp",
}
WINDOW = "SELECT * FROM {} WHERE ST_Intersects(geometry, ST_MakeEnvelope($1, $2, $3, $4))"
CLIENTS = 16
UPSERT = """INSERT INTO fleet {} ON CONFLICT (id)
    DO UPDATE SET speed = excluded.speed, stop = excluded.stop, geometry = excluded.geometry"""
UPSERT_ONE = UPSERT.format("VALUES ($1, $2, $3, ST_Point($4, $5))")
UPSERT_BATCH = UPSERT.format(
    """SELECT id, speed, stop, ST_Point(x, y)
    FROM unnest($1::int8[], $2::float8[], $3::int8[], $4::float8[], $5::float8[]) AS batch(id, speed, stop, x, y)"""
)


def prepared(address: str, sql: str) -> Callable[[Sequence[object]], int]:
    connection = psycopg.connect(address, autocommit=True)
    connection.pgconn.prepare(b"query", sql.encode())

    def ask(values: Sequence[object]) -> int:
        result = connection.pgconn.exec_prepared(b"query", [str(own).encode() for own in values], result_format=1)
        if result.error_message:
            raise RuntimeError(result.error_message.decode())
        return int(result.ntuples)

    return ask


def client(address: str, sql: str, queries: Sequence[Sequence[object]], start: Any, counts: Any) -> None:
    ask = prepared(address, sql)
    for query in queries[:WARM_UP]:
        ask(query)
    start.wait()
    counts.put(sum(map(ask, queries)))


def rate(address: str, sql: str, queries: Sequence[Sequence[object]], count: int) -> Figure:
    """Queries a second from so many clients."""
    context = multiprocessing.get_context("fork")
    start, counts = context.Barrier(count + 1), context.SimpleQueue()
    shares = [(address, sql, queries[own::count], start, counts) for own in range(count)]
    clients = [context.Process(target=client, args=share) for share in shares]
    for own in clients:
        own.start()
    start.wait()
    started = time.perf_counter()
    found = sum(counts.get() for _ in clients)
    figure = Figure(len(queries) / (time.perf_counter() - started), found)
    for own in clients:
        own.join()
    return figure


def moved(ids: range) -> list[list[float]]:
    """The rows that `meander bench --upserts` writes."""
    return [[own, random.random(), own % 1000, random.uniform(-180, 180), random.uniform(-90, 90)] for own in ids]


def moved_batches() -> list[list[str]]:
    batches = (moved(range(first, first + BATCH)) for first in range(0, FLEET, BATCH))
    return [[f"{{{','.join(map(str, column))}}}" for column in zip(*batch, strict=True)] for batch in batches]


class PostGIS(System):
    name = "PostGIS"

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp())
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.control("initdb", "-A", "trust", "-U", "bench", "--no-sync")
        options = " ".join(f"-c {key}={value}" for key, value in SETTINGS.items())
        self.control("pg_ctl", "start", "-l", "log", "-o", f"-p {port} -k {self.folder} {options}")
        self.address = f"host=127.0.0.1 port={port} user=bench dbname=postgres sslmode=disable"
        self.connection = psycopg.connect(self.address, autocommit=True)
        self.connection.execute("CREATE EXTENSION postgis")

    def control(self, program: str, *arguments: str) -> None:
        path = max(Path("/usr/lib/postgresql").glob(f"*/bin/{program}"))
        command = [str(path), "-D", "data", *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, stdout=subprocess.DEVNULL)

    def value(self, sql: str) -> int:
        return int(self.connection.execute(sql).fetchall()[0][0])

    def columns(self, data: Dataset) -> dict[str, str]:
        return {own.name: TYPES[own.type] for own in pq.read_schema(data.path) if own.name != "geometry"}

    def column_list(self, data: Dataset) -> str:
        return ", ".join([*map(" ".join, self.columns(data).items()), "geometry geometry"])

    def dump(self, data: Dataset) -> Path:
        """The rows in COPY's binary format. Making it is not timed."""
        path = WORK / f"{data.name}.copy"
        if not path.exists():
            with open(f"{path}.part", "wb") as file, self.connection.cursor() as cursor:
                with psycopg.Copy(cursor, binary=True, writer=psycopg.copy.FileWriter(file)) as copy:
                    copy.set_types([*self.columns(data).values(), "bytea"])
                    for batch in pq.ParquetFile(data.path).iter_batches():
                        for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                            copy.write_row(row)
            Path(f"{path}.part").rename(path)
        return path

    def send(self, data: Dataset, dump: Path) -> int:
        with self.connection.cursor() as cursor, dump.open("rb") as file:
            with cursor.copy(f"COPY {data.name} FROM STDIN (FORMAT binary, FREEZE)") as copy:
                while chunk := file.read(1 << 20):
                    copy.write(chunk)
            return int(cursor.rowcount)

    def copy(self, data: Dataset, is_clustered: bool) -> Figure:
        dump, columns, name, execute = self.dump(data), self.column_list(data), data.name, self.connection.execute
        execute(f"DROP TABLE IF EXISTS {name}")

        def work() -> int:
            with self.connection.transaction():
                execute(f"CREATE TABLE {name} ({columns})")
                count = self.send(data, dump)
                execute(f"CREATE INDEX {name}_boxes ON {name} USING gist (geometry)")
                if is_clustered:
                    execute(f"CLUSTER {name} USING {name}_boxes")
                execute(f"ALTER TABLE {name} ADD PRIMARY KEY ({data.id})")
                return count

        return timed(work)

    def tidy(self, data: Dataset) -> None:
        self.connection.execute(f"VACUUM ANALYZE {data.name}")
        self.connection.execute("CHECKPOINT")

    def load(self, data: Dataset) -> Figure:
        figure = self.copy(data, is_clustered=True)
        self.tidy(data)
        return figure

    def disk(self, data: Dataset) -> Figure:
        return Figure(self.value(f"SELECT pg_total_relation_size('{data.name}')") / 1e6)

    def windows(self, data: Dataset, size: int) -> Figure:
        return median_ms(rows(data.windows(size)), prepared(self.address, WINDOW.format(data.name)))

    def nearest(self, data: Dataset) -> Figure:
        """On the plane, which is less work than Meander's metres on the sphere."""
        sql = f"SELECT * FROM {data.name} ORDER BY geometry <-> ST_Point($1, $2) LIMIT 10"
        return median_ms(rows(data.centres()), prepared(self.address, sql))

    def throughput(self, data: Dataset, windows: Path) -> Figure:
        return rate(self.address, WINDOW.format(data.name), rows(windows), CLIENTS)

    def join(self, left: Dataset, right: Dataset) -> Figure:
        sql = f"SELECT count(*) FROM {left.name} a JOIN {right.name} b ON ST_Intersects(a.geometry, b.geometry)"
        return timed(lambda: self.value(sql))

    def add_indexes(self, data: Dataset, columns: list[str]) -> Figure:
        def work() -> None:
            for column in columns:
                self.connection.execute(f"CREATE INDEX ON {data.name} ({column})")

        figure = timed(work)
        self.connection.execute(f"ANALYZE {data.name}")
        return figure

    def indexed_disk(self, data: Dataset) -> Figure:
        return self.disk(data)

    def count_above(self, data: Dataset, column: str, least: float) -> Figure:
        return repeated_ms(lambda: self.value(f"SELECT count(*) FROM {data.name} WHERE {column} > {least}"))

    def sum_by(self, data: Dataset, group: str, column: str) -> Figure:
        sql = f"SELECT {group}, count(*), sum({column}) FROM {data.name} GROUP BY 1"
        return repeated_ms(lambda: len(self.connection.execute(sql).fetchall()))

    def search(self, data: Dataset, searches: list[Search]) -> Figure:
        first = searches[0]
        if first.box is not None:
            sql = f"{WINDOW.format(data.name)} AND {first.column} BETWEEN $5 AND $6"
        else:
            test = "= $1" if first.low == first.high else "BETWEEN $1 AND $2"
            sql = f"SELECT * FROM {data.name} WHERE {first.column} {test}"
        values = [[*(own.box or []), *dict.fromkeys([own.low, own.high])] for own in searches]
        return median_ms(values, prepared(self.address, sql))

    def prepare_fleet(self) -> None:
        execute = self.connection.execute
        if not self.value("SELECT count(to_regclass('fleet'))"):
            execute("CREATE TABLE fleet (id int8 PRIMARY KEY, speed float8, stop int8, geometry geometry)")
            list(map(prepared(self.address, UPSERT_BATCH), moved_batches()))
            execute("CREATE INDEX ON fleet USING gist (geometry)")
        execute("VACUUM ANALYZE fleet")

    def move_one(self) -> Figure:
        self.prepare_fleet()
        return Figure(median_ms(moved(range(SINGLES)), prepared(self.address, UPSERT_ONE)).value)

    def move_batches(self, clients: int) -> Figure:
        self.prepare_fleet()
        return Figure(rate(self.address, UPSERT_BATCH, moved_batches(), clients).value * BATCH)

    def get(self, ids: list[int]) -> Figure:
        self.prepare_fleet()
        return median_ms([[own] for own in ids], prepared(self.address, "SELECT * FROM fleet WHERE id = $1"))

    def close(self) -> None:
        self.control("pg_ctl", "stop", "-m", "immediate")
        shutil.rmtree(self.folder)
