"""One client against Meander and against PostGIS: libpq, prepared statements, undecoded rows."""

import random
from collections.abc import Iterator
from operator import methodcaller

import psycopg

from . import workload
from .compare import Row
from .meander import Meander
from .postgis import PostGIS, moved
from .system import FLEET, SINGLES, Figure, timed
from .workload import Dataset


class PlainPostGIS(PostGIS):
    """Its rows are still clustered, but that is not timed as part of the load."""

    def load(self, data: Dataset) -> Figure:
        figure = self.copy(data, is_clustered=False)
        self.connection.execute(f"CLUSTER {data.name} USING {data.name}_boxes")
        self.tidy(data)
        return figure


class MeanderAsPostGIS(PostGIS):
    name = "Meander"

    def __init__(self) -> None:
        self.cluster = Meander(nodes=0)
        self.cluster.start("n1", "node", "--name", "n1", "--join", self.cluster.address, "--postgres", "127.0.0.1:0")
        self.cluster.grow(2)
        self.address = f"postgresql://bench@{self.cluster.read_address('n1')}?sslmode=disable"
        self.connection = psycopg.connect(self.address, autocommit=True)

    def load(self, data: Dataset) -> Figure:
        dump, columns = self.dump(data), self.column_list(data)
        self.connection.execute(f"DROP TABLE IF EXISTS {data.name}")

        def work() -> int:
            self.connection.execute(f"CREATE TABLE {data.name} ({columns}, PRIMARY KEY ({data.id}))")
            return self.send(data, dump)

        figure = timed(work)
        self.cluster.settle()
        return figure

    def prepare_fleet(self) -> None:
        if not self.value("SELECT count(to_regclass('fleet'))"):
            columns = "id int8 PRIMARY KEY, speed float8, stop int8, geometry geometry"
            self.connection.execute(f"CREATE TABLE fleet ({columns})")
            with self.connection.cursor().copy("COPY fleet FROM STDIN") as copy:
                for own, speed, stop, x, y in moved(range(FLEET)):
                    copy.write_row([own, speed, stop, f"POINT({x} {y})"])
        self.cluster.settle()

    def close(self) -> None:
        self.connection.close()
        self.cluster.close()


def protocol_rows() -> Iterator[Row]:
    trips = workload.trips()
    yield Row("COPY and index, trips", "s", methodcaller("load", trips))
    for size in 10, 1000:
        yield Row(f"window of {size:,}, trips", "ms", methodcaller("windows", trips, size))
    yield Row("get by id, fleet", "ms", methodcaller("get", random.Random(0).sample(range(FLEET), SINGLES)))
    yield Row("move one point, fleet", "ms", methodcaller("move_one"))
