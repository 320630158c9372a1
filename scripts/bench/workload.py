"""The data and the queries, which are seeded, made once and kept in target/bench."""

import json
import shutil
import subprocess
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target" / "bench"
AREAS = ROOT.parent / "shared" / "data" / "real" / "uk_output_areas_2011.parquet"
# For each size of window, how many are asked for.
WINDOWS = {10: 400, 1000: 200, 50_000: 20}
# The box of the query for a box and a day holds about this many.
LARGE_BOX = 200_000
POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])
GEO = json.dumps(
    {
        "version": "1.1.0",
        "primary_column": "geometry",
        "columns": {"geometry": {"encoding": "WKB", "geometry_types": []}},
    }
)

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Dataset:
    """A GeoParquet file whose first column is the id and whose last is `geometry`."""

    name: str
    path: Path

    @property
    def id(self) -> str:
        return str(pq.read_schema(self.path).names[0])

    def windows(self, size: int) -> Path:
        """Squares centred on random features, each as large as it takes to reach about `size` of them."""
        wanted = WINDOWS if size in WINDOWS else {size: 30}
        paths = {own: WORK / f"{self.name}-{own}.txt" for own in wanted}
        if not paths[size].exists():
            west, south, east, north = self.boxes()
            lines: dict[int, list[str]] = {own: [] for own in wanted}
            for number, at in enumerate(np.random.default_rng(1).integers(len(west), size=max(wanted.values()))):
                x, y = (west[at] + east[at]) / 2, (south[at] + north[at]) / 2
                sizes = [own for own, count in wanted.items() if number < count]
                # The boxes are in order of their west edge. Points, which have no width, need only a strip searched.
                reach, found = 0.01, np.empty(0)
                while len(found) <= max(sizes):
                    span = slice(*np.searchsorted(west, [x - reach, x + reach])) if west is east else slice(None)
                    gaps = np.maximum.reduce([west[span] - x, x - east[span], south[span] - y, y - north[span]])
                    found, reach = gaps[gaps < reach], reach * 4
                for own in sizes:
                    half = max(float(np.partition(found, own - 1)[own - 1]), 1e-7) * 1.000001
                    lines[own].append(",".join(repr(float(edge)) for edge in (x - half, y - half, x + half, y + half)))
            for own, path in paths.items():
                path.write_text("\n".join(lines[own]) + "\n")
        return paths[size]

    def centres(self) -> Path:
        path = WORK / f"{self.name}-centres.txt"
        path.write_text("".join(f"{(w + e) / 2!r},{(s + n) / 2!r}\n" for w, s, e, n in rows(self.windows(10))))
        return path

    def boxes(self) -> tuple[Floats, Floats, Floats, Floats]:
        if self.name == "areas":
            bounds = shapely.bounds(shapely.from_wkb(pq.read_table(self.path)["geometry"].to_numpy()))
            return bounds[:, 0], bounds[:, 1], bounds[:, 2], bounds[:, 3]
        batches = pq.ParquetFile(self.path).iter_batches(1 << 20, columns=["geometry"])
        points = np.concatenate([np.frombuffer(own[0].buffers()[2], POINT, len(own)) for own in batches])
        order = np.argsort(points["x"])
        x, y = points["x"][order], points["y"][order]
        return x, y, x, y


def rows(path: Path) -> list[list[float]]:
    return [[float(number) for number in line.split(",")] for line in path.read_text().splitlines()]


def areas() -> Dataset:
    if not AREAS.exists():
        raise SystemExit(f"the benchmark needs {AREAS}")
    path = WORK / "areas.parquet"
    if not path.exists():
        table = pq.read_table(AREAS, columns=["OA11CD", "LAD11CD", "geometry"])
        pq.write_table(table.rename_columns(["id", "district", "geometry"]).replace_schema_metadata({"geo": GEO}), path)
    return Dataset("areas", path)


def from_spatialbench(name: str, scale: int, columns: dict[str, str], types: list[pa.DataType]) -> Dataset:
    """6,000,000 pick-up points for each unit of scale. `columns` gives each of the generator's its name here."""
    name = name if scale == 1 else f"{name}{scale}"
    path, raw, types = WORK / f"{name}.parquet", WORK / "raw", [*types, pa.binary()]
    if not path.exists():
        subprocess.run(["spatialbench-cli", "-s", str(scale), "-T", "trip", "--output-dir", raw], check=True)
        schema = pa.schema(zip([*columns.values(), "geometry"], types, strict=True), metadata={"geo": GEO})
        with pq.ParquetWriter(raw / "made", schema) as writer:
            for file in sorted(raw.rglob("*.parquet")):
                for batch in pq.ParquetFile(file).iter_batches(1 << 18, columns=[*columns, "t_pickuploc"]):
                    writer.write_batch(pa.record_batch(list(map(pa.Array.cast, batch.columns, types)), schema=schema))
        (raw / "made").rename(path)
        shutil.rmtree(raw)
    return Dataset(name, path)


def trips(scale: int = 1) -> Dataset:
    """Pick-up points with an id and three numbers."""
    columns = {"t_tripkey": "id", "t_fare": "fare", "t_tip": "tip", "t_distance": "distance"}
    return from_spatialbench("trips", scale, columns, [pa.int64(), pa.float64(), pa.float64(), pa.float64()])


def rides(scale: int = 1) -> Dataset:
    """The same trips as an application has them: with a customer, a driver, a time and a fare."""
    columns = [("t_tripkey", "id"), ("t_custkey", "customer"), ("t_driverkey", "driver"), ("t_pickuptime", "at")]
    types = [pa.int64(), pa.int64(), pa.int64(), pa.timestamp("us"), pa.float64()]
    return from_spatialbench("rides", scale, dict([*columns, ("t_fare", "fare")]), types)


@dataclass(frozen=True)
class Search:
    """The rides whose `column` is from `low` to `high`, in a box if there is one."""

    column: str
    low: int | datetime
    high: int | datetime
    box: list[float] | None = None

    def line(self) -> str:
        """As `meander bench --filters` reads it."""
        low, high = (
            f"TIMESTAMP('{own.isoformat()}')" if isinstance(own, datetime) else own for own in (self.low, self.high)
        )
        text = f"{self.column} = {low}" if low == high else f"{self.column} BETWEEN {low} AND {high}"
        return text if self.box is None else f"{','.join(map(repr, self.box))}\t{text}"


def searches(data: Dataset, kind: str, scale: int = 1) -> list[Search]:
    """For a customer, an hour or a day in a box, drawn from the data. Ten times the data gets a tenth of the time."""
    first = next(pq.ParquetFile(data.path).iter_batches(1 << 18, columns=["customer", "at"]))
    drawn = first.take(np.random.default_rng(1).integers(len(first), size=200)).to_pylist()
    if kind == "customer":
        return [Search("customer", ride["customer"], ride["customer"]) for ride in drawn]
    length = timedelta(hours=1 if kind == "hour" else 24) / scale - timedelta(seconds=1)
    if kind == "hour":
        return [Search("at", ride["at"], ride["at"] + length) for ride in drawn]
    boxes = rows(data.windows(LARGE_BOX))
    return [Search("at", ride["at"], ride["at"] + length, box) for ride, box in zip(drawn, boxes, strict=False)]


def points() -> Dataset:
    """1,000,000 points, each uniform in the box of a random area."""
    path = WORK / "points.parquet"
    if not path.exists():
        random, count = np.random.default_rng(1), 1_000_000
        west, south, east, north = areas().boxes()
        at = random.integers(len(west), size=count)
        made = shapely.points(random.uniform(west[at], east[at]), random.uniform(south[at], north[at]))
        table = pa.table({"id": np.arange(count), "geometry": pa.array(shapely.to_wkb(made), pa.binary())})
        pq.write_table(table.replace_schema_metadata({"geo": GEO}), path)
    return Dataset("points", path)
