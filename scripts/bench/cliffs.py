"""Work that could be far slower than its ordinary case, beside that case."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

from . import workload
from .live import Line, cpu_seconds, node_processes
from .meander import Meander
from .report import rounded

SPOT = (-0.1234567, 51.7654321)
TRICKLES = 20


def dataset(name: str, geometries: NDArray[np.object_]) -> workload.Dataset:
    path = workload.WORK / f"{name}.parquet"
    columns = {"id": np.arange(len(geometries)), "geometry": pa.array(shapely.to_wkb(geometries), pa.binary())}
    pq.write_table(pa.table(columns).replace_schema_metadata({"geo": workload.GEO}), path)
    return workload.Dataset(name, path)


def line(work: str, measure: Callable[[], tuple[float, float]], unit: str) -> Line:
    hard, ordinary = (statistics.median(own) for own in zip(*(measure() for _ in range(3)), strict=True))
    return [work, f"{rounded(hard)} / {rounded(ordinary)} {unit}, {hard / ordinary:.1f}×"]


def joins(cluster: Meander) -> Iterator[Line]:
    def cpu(left: str, right: str, predicate: str) -> float:
        before = sum(map(cpu_seconds, node_processes(cluster)))
        cluster.run("join", left, right, "--predicate", predicate, "--count")
        return sum(map(cpu_seconds, node_processes(cluster))) - before

    def seconds(left: str, right: str, predicate: str) -> float:
        started = time.perf_counter()
        cluster.run("join", left, right, "--predicate", predicate, "--count")
        return time.perf_counter() - started

    angles = np.linspace(0, 2 * np.pi, 1_000_000, endpoint=False)
    radii = 2 + np.sin(200 * angles) / 10
    ring = np.column_stack([radii * np.cos(angles) - 1.5, radii * np.sin(angles) + 52.5])
    for data in workload.areas(), workload.points(), dataset("huge", np.array([shapely.Polygon(ring)])):
        cluster.load(data)
    yield line(
        "the nodes' processor time to join the areas with themselves, by `touches` / by `intersects`",
        lambda: (cpu("areas", "areas", "touches"), cpu("areas", "areas", "intersects")),
        "s",
    )
    yield line(
        "the points `within` one polygon of 1,000,000 vertices / the same join the other way round",
        lambda: (seconds("points", "huge", "within"), seconds("huge", "points", "contains")),
        "s",
    )


def ties(cluster: Meander) -> Line:
    chance, path = np.random.default_rng(1), workload.WORK / "near.txt"
    cluster.load(dataset("spot", shapely.points(np.tile(SPOT, (200_000, 1)))))
    cluster.load(dataset("scattered", shapely.points(chance.normal(SPOT, 1, (200_000, 2)))))
    path.write_text("".join(f"{x},{y}\n" for x, y in [SPOT] * 50 + chance.normal(SPOT, 0.5, (50, 2)).tolist()))

    def ms(name: str) -> float:
        return float(cluster.json("bench", name, "--points", path, "--k", 5)["p50_ms"])

    return line("the 5 nearest of 200,000 points on one spot / scattered", lambda: (ms("spot"), ms("scattered")), "ms")


def written_bytes(process: int) -> int:
    lines = Path(f"/proc/{process}/io").read_text().splitlines()
    return next(int(own.split()[1]) for own in lines if own.startswith("write_bytes"))


def trickle(cluster: Meander) -> Line:
    cluster.run("create", "trickle")
    cluster.run("bench", "trickle", "--upserts", 200_000)
    cluster.settle()
    collection, before = cluster.collection("trickle"), sum(map(written_bytes, node_processes(cluster)))
    for _ in range(TRICKLES):
        cluster.run("bench", "trickle", "--upserts", 1000)
        time.sleep(1.5)
    cluster.settle()
    written = sum(map(written_bytes, node_processes(cluster))) - before
    size = TRICKLES * 1000 * collection["bytes"] / collection["features"]
    work = "bytes to the disk / the features' own, for 1,000 moved points every 1.5 s"
    return [work, f"{rounded(written / 1e6)} / {rounded(size / 1e6)} MB, {written / size:.1f}×"]


def cliffs() -> Iterator[Line]:
    with closing(Meander()) as cluster:
        yield from joins(cluster)
        yield ties(cluster)
    with closing(Meander()) as cluster:
        yield trickle(cluster)
