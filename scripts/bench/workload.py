"""The data and the queries, which are seeded, made once and kept in target/bench."""

import json
import shutil
import subprocess
from dataclasses import dataclass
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
        paths = {own: WORK / f"{self.name}-{own}.txt" for own in WINDOWS}
        if not paths[size].exists():
            west, south, east, north = self.boxes()
            lines: dict[int, list[str]] = {own: [] for own in WINDOWS}
            for number, at in enumerate(np.random.default_rng(1).integers(len(west), size=max(WINDOWS.values()))):
                x, y = (west[at] + east[at]) / 2, (south[at] + north[at]) / 2
                sizes = [own for own, count in WINDOWS.items() if number < count]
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


def trips(scale: int = 1) -> Dataset:
    """6,000,000 pick-up points for each unit of scale, with an id and three numbers."""
    name = "trips" if scale == 1 else f"trips{scale}"
    path, raw = WORK / f"{name}.parquet", WORK / "raw"
    if not path.exists():
        subprocess.run(["spatialbench-cli", "-s", str(scale), "-T", "trip", "--output-dir", raw], check=True)
        columns = {"t_tripkey": "id", "t_fare": "fare", "t_tip": "tip", "t_distance": "distance"}
        types = [pa.int64(), pa.float64(), pa.float64(), pa.float64(), pa.binary()]
        schema = pa.schema(zip([*columns.values(), "geometry"], types, strict=True), metadata={"geo": GEO})
        with pq.ParquetWriter(raw / "made", schema) as writer:
            for file in sorted(raw.rglob("*.parquet")):
                for batch in pq.ParquetFile(file).iter_batches(1 << 18, columns=[*columns, "t_pickuploc"]):
                    writer.write_batch(pa.record_batch(list(map(pa.Array.cast, batch.columns, types)), schema=schema))
        (raw / "made").rename(path)
        shutil.rmtree(raw)
    return Dataset(name, path)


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
