"""The peers that run in this process, and so pay for no network."""

from typing import Any

import duckdb
import duckdb_extensions
import sedonadb

from .system import Figure, System, median_ms, repeated_ms, timed
from .workload import WORK, Dataset, rows

JOIN = "SELECT count(*) AS pairs FROM {} a JOIN {} b ON ST_Intersects(a.geometry, b.geometry)"


class DuckDB(System):
    """On disk, in Hilbert order, with an R-tree. Answers are Arrow tables."""

    name = "DuckDB"

    def __init__(self) -> None:
        self.path = WORK / "peer.duckdb"
        self.path.unlink(missing_ok=True)
        self.connection = duckdb.connect(self.path)
        duckdb_extensions.import_extension("spatial", con=self.connection)
        self.connection.execute("LOAD spatial; SET enable_progress_bar = false")

    def value(self, sql: str) -> Any:
        return self.connection.execute(sql).fetchall()[0][0]

    def load(self, data: Dataset) -> Figure:
        name, world = data.name, "ST_Extent(ST_MakeEnvelope(-180, -90, 180, 90))"
        self.connection.execute(f"DROP TABLE IF EXISTS {name}; CHECKPOINT")

        before = self.used_bytes()

        def work() -> int:
            ordered = f"SELECT * FROM read_parquet(?) ORDER BY ST_Hilbert(geometry, {world})"
            count = self.connection.execute(f"CREATE TABLE {name} AS {ordered}", [str(data.path)]).fetchall()[0][0]
            self.connection.execute(f"CREATE INDEX {name}_boxes ON {name} USING rtree (geometry); CHECKPOINT")
            return int(count)

        figure = timed(work)
        self.added = self.used_bytes() - before
        return figure

    def used_bytes(self) -> int:
        return int(self.value("SELECT used_blocks * block_size FROM pragma_database_size()"))

    def disk(self, data: Dataset) -> Figure:
        return Figure(self.added / 1e6)

    def count_above(self, data: Dataset, column: str, least: float) -> Figure:
        return repeated_ms(lambda: int(self.value(f"SELECT count(*) FROM {data.name} WHERE {column} > {least:.17e}")))

    def sum_by(self, data: Dataset, group: str, column: str) -> Figure:
        sql = f"SELECT {group}, count(*), sum({column}) FROM {data.name} GROUP BY 1"
        return repeated_ms(lambda: len(self.connection.execute(sql).fetchall()))

    def windows(self, data: Dataset, size: int) -> Figure:
        def ask(edges: list[float]) -> int:
            # The R-tree is used only for a constant.
            window = f"ST_MakeEnvelope({', '.join(f'{edge:.17e}' for edge in edges)})"
            answer = self.connection.execute(f"SELECT * FROM {data.name} WHERE ST_Intersects(geometry, {window})")
            table: Any = answer.to_arrow_table()
            return int(table.num_rows)

        return median_ms(rows(data.windows(size)), ask)

    def join(self, left: Dataset, right: Dataset) -> Figure:
        return timed(lambda: int(self.value(JOIN.format(left.name, right.name))))

    def close(self) -> None:
        self.connection.close()
        self.path.unlink()


class SedonaDB(System):
    """In memory. It stores nothing, so it is entered for the joins alone."""

    name = "SedonaDB"

    def __init__(self) -> None:
        self.context = sedonadb.connect()

    def join(self, left: Dataset, right: Dataset) -> Figure:
        for data in {left, right}:
            self.context.read_parquet(str(data.path)).to_memtable().to_view(data.name, overwrite=True)
        sql = JOIN.format(left.name, right.name)
        return timed(lambda: int(self.context.sql(sql).to_arrow_table()["pairs"][0].as_py()))
