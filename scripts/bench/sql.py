"""SpatialBench's twelve questions at scale 1, in Meander and in SedonaDB, whose answers must agree.

The US counties stand in for its table of zones, so this is not the official benchmark. Coordinates are planar.
"""

import datetime
import math
import statistics
import subprocess
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import sedonadb

from .meander import Meander
from .report import rounded
from .system import timed
from .workload import AREAS, WORK

FOLDER = WORK / "spatialbench"
COUNTIES = AREAS.with_name("us_counties_2016_500k.shp.zip")
ROUNDS = 3
#: Each table's id, and the column that it is stored by.
TABLES = {
    "trip": ("t_tripkey", "t_pickuploc"),
    "customer": ("c_custkey", None),
    "building": ("b_buildingkey", "b_boundary"),
    "zone": ("z_zonekey", "z_boundary"),
}
CENTRE = "ST_GeomFromText('POINT(-111.761 34.8697)')"
SMALL_BOX = (
    "ST_GeomFromText('POLYGON((-111.906 34.7347,-111.616 34.7347,-111.616 35.0047,-111.906 35.0047,-111.906 34.7347))')"
)
LARGE_BOX = (
    "ST_GeomFromText('POLYGON((-112.211 34.4197,-111.311 34.4197,-111.311 35.3197,-112.211 35.3197,-112.211 34.4197))')"
)
SECONDS = "avg(date_part('epoch', t_dropofftime) - date_part('epoch', t_pickuptime)) AS seconds"
MEANS = f"count(t_tripkey) AS trips, avg(t_distance) AS distance, {SECONDS}"
#: A name in braces is a geometry, which each system spells in its own way.
QUESTIONS = {
    "trips near a point, nearest first": f"""
        SELECT t_tripkey, t_pickuptime, ST_Distance({{pickup}}, {CENTRE}) AS distance FROM trip t
        WHERE ST_DWithin({{pickup}}, {CENTRE}, 0.45) ORDER BY distance, t_tripkey""",
    "trips in one zone": """
        SELECT count(*) AS trips FROM trip t
        WHERE ST_Intersects({pickup}, (SELECT {zone} FROM zone z WHERE z_name = 'Coconino' LIMIT 1))""",
    "trips near a box, by month": f"""
        SELECT date_trunc('month', t_pickuptime) AS month, {MEANS}, avg(t_fare) AS fare FROM trip t
        WHERE ST_DWithin({{pickup}}, {SMALL_BOX}, 0.045) GROUP BY 1 ORDER BY 1""",
    "zones of the best tips": """
        SELECT z_zonekey, z_name, count(*) AS trips FROM zone z
        JOIN (SELECT {pickup} AS place FROM trip t ORDER BY t_tip DESC, t_tripkey LIMIT 1000) AS best
        ON ST_Within(place, {zone}) GROUP BY 1, 2 ORDER BY 3 DESC, 1""",
    "hulls of customers' drop-offs": """
        SELECT c_custkey, c_name, date_trunc('month', t_pickuptime) AS month, count(*) AS trips,
            ST_Area(ST_ConvexHull({collect}({dropoff}))) AS area
        FROM trip t JOIN customer ON t_custkey = c_custkey GROUP BY 1, 2, 3 HAVING count(*) > 5
        ORDER BY 4 DESC, 1, 3""",
    "trips in the zones that meet a box": f"""
        SELECT z_zonekey, z_name, {MEANS} FROM trip t JOIN zone z ON ST_Within({{pickup}}, {{zone}})
        WHERE ST_Intersects({LARGE_BOX}, {{zone}}) GROUP BY 1, 2 ORDER BY 3 DESC, 1""",
    "detours": """
        SELECT t_tripkey, t_distance / nullif(ST_Length(ST_MakeLine({pickup}, {dropoff})) / 0.000009, 0) AS ratio
        FROM trip t ORDER BY ratio DESC NULLS LAST, t_tripkey""",
    "pick-ups near each building": """
        SELECT b_buildingkey, b_name, count(*) AS trips FROM trip t
        JOIN building b ON ST_DWithin({pickup}, {b}, 0.0045) GROUP BY 1, 2 ORDER BY 3 DESC, 1""",
    "buildings that overlap": """
        SELECT one, other, shared / nullif(areas - shared, 0) AS ratio FROM (
            SELECT a.b_buildingkey AS one, b.b_buildingkey AS other, ST_Area({a}) + ST_Area({b}) AS areas,
                ST_Area(ST_Intersection({a}, {b})) AS shared
            FROM building a JOIN building b ON a.b_buildingkey < b.b_buildingkey AND ST_Intersects({a}, {b})
        ) AS pairs ORDER BY round(shared / nullif(areas - shared, 0), 6) DESC, one, other""",
    "trips in every zone": f"""
        SELECT z_zonekey, z_name, {MEANS} FROM zone z LEFT JOIN trip t ON ST_Within({{pickup}}, {{zone}})
        GROUP BY 1, 2 ORDER BY 3 DESC, 1""",
    "trips between zones": """
        SELECT count(*) AS trips FROM trip t JOIN zone z ON ST_Within({pickup}, {zone})
        JOIN zone y ON ST_Within({dropoff}, {other_zone}) WHERE z.z_zonekey <> y.z_zonekey""",
    "the 5 buildings nearest each pick-up": """
        SELECT t_tripkey, b_buildingkey, ST_Distance({pickup}, {b}) AS distance FROM trip t {nearest}
        ORDER BY distance, t_tripkey, b_buildingkey""",
}
ALIASES = {"pickup": "t", "zone": "z", "other_zone": "y", "a": "a", "b": "b"}
MEANDER = {name: f"{alias}.geometry" for name, alias in ALIASES.items()} | {
    "dropoff": "ST_GeomFromWKB(t_dropoffloc)",
    "collect": "ST_Collect",
    "nearest": "CROSS JOIN LATERAL (SELECT * FROM building ORDER BY building.geometry <-> t.geometry LIMIT 5) AS b",
}
SEDONA = MEANDER | {
    "dropoff": "t_dropoffloc",
    "collect": "ST_Collect_Agg",
    "nearest": "JOIN building b ON ST_KNN(t.geometry, b.geometry, 5, false)",
}


def files() -> dict[str, Path]:
    paths = {name: FOLDER / f"{name}.parquet" for name in TABLES}
    if not paths["zone"].exists():
        import pyogrio

        subprocess.run(["spatialbench-cli", "-s", "1", "-T", "trip,customer,building", "-o", FOLDER], check=True)
        _, counties = pyogrio.read_arrow(COUNTIES, columns=["GEOID", "NAME"])
        columns = [
            counties["GEOID"].cast(pa.int64()),
            counties["NAME"],
            pa.array(counties[-1].to_pylist(), pa.binary()),
        ]
        pq.write_table(pa.table(columns, ["z_zonekey", "z_name", "z_boundary"]), paths["zone"])
    return paths


def load_into_sedona(context: Any, name: str, path: Path) -> None:
    """In memory, with the geometry parsed and the decimals as the floats that Meander has."""

    def column(field: pa.Field) -> str:
        if pa.types.is_binary(field.type):
            return f"ST_GeomFromWKB({field.name}) AS {'geometry' if field.name == TABLES[name][1] else field.name}"
        return f"{field.name}::double AS {field.name}" if pa.types.is_decimal(field.type) else str(field.name)

    context.read_parquet(str(path)).to_view("file", overwrite=True)
    context.sql(f"SELECT {', '.join(map(column, pq.read_schema(path)))} FROM file").to_memtable().to_view(name)


def is_same(ours: object, theirs: object) -> bool:
    if isinstance(ours, datetime.datetime) and isinstance(theirs, datetime.datetime):
        return ours.replace(tzinfo=None) == theirs.replace(tzinfo=None)
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-6, abs_tol=1e-12)
    return ours == theirs


def check(question: str, ours: pa.Table, theirs: pa.Table) -> None:
    for one, other in zip(ours.to_pylist(), theirs.to_pylist(), strict=True):
        if not all(map(is_same, one.values(), other.values())):
            raise SystemExit(f"{question}: Meander has {one} where SedonaDB has {other}")


def seconds(ask: Callable[[], pa.Table]) -> float:
    return timed(lambda: len(ask())).value


def sql() -> Iterator[list[str]]:
    """Each question's median milliseconds in both systems, and how many times as fast Meander is."""
    context, leads = sedonadb.connect(), []
    with closing(Meander()) as cluster:
        for name, path in files().items():
            key, geometry = TABLES[name]
            located = ["--geometry-column", geometry, "--crs", "planar"] if geometry else []
            cluster.run("load", name, path, "--id", key, *located)
            load_into_sedona(context, name, path)
        cluster.settle()
        client = cluster.connect()
        ways: list[tuple[Callable[[str], pa.Table], dict[str, str]]] = [
            (lambda text: client.sql(text).to_arrow(), MEANDER),
            (lambda text: context.sql(text).to_arrow_table(), SEDONA),
        ]
        for number, (question, text) in enumerate(QUESTIONS.items(), 1):
            asks = [partial(ask, f"{text.format(**dialect)} LIMIT 100") for ask, dialect in ways]
            check(question, *(ask() for ask in asks))
            rounds = [[seconds(ask) for ask in asks] for _ in range(ROUNDS)]
            ours, theirs = (statistics.median(own) for own in zip(*rounds, strict=True))
            leads.append(theirs / ours)
            yield [f"{number}. {question}", rounded(ours * 1000), rounded(theirs * 1000), f"{leads[-1]:.1f}×"]
    yield ["geometric mean", "", "", f"{statistics.geometric_mean(leads):.1f}×"]
