"""A cluster that grows: the slowest queries while it rebalances, how evenly nodes share a window, and a second load."""

import random
import statistics
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from . import workload
from .live import Line
from .meander import Meander
from .report import rounded

PLACES = workload.AREAS.with_name("geonames_cities500.csv.gz")
SIDE = 0.2


def tail() -> Line:
    trips, many = workload.trips(), workload.WORK / "rebalance.txt"
    many.write_text(trips.windows(10).read_text() * 10)
    with closing(Meander()) as cluster:
        cluster.load(trips)

        def p99() -> float:
            return float(cluster.json("bench", "trips", "--windows", many)["p99_ms"])

        quiet, during = [p99() for _ in range(9)], []
        partitions, started = cluster.collection("trips")["partitions"], time.perf_counter()
        cluster.grow(5)
        # The balancer waits a moment for further nodes, and then begins with splits.
        while cluster.collection("trips")["partitions"] == partitions and not cluster.json("status")["moves"]["done"]:
            time.sleep(0.05)
        while not cluster.json("status")["balancer"]["settled"]:
            during.append(p99())
        seconds = time.perf_counter() - started
        after = [p99() for _ in range(9)]
    figures = " / ".join(
        map(rounded, [statistics.median(quiet), statistics.median(during), max(during), statistics.median(after)])
    )
    work = "p99 of windows of 10 trips: on 2 nodes / while growing to 5 / the worst 4,000 of those / on 5"
    return [work, f"{figures} ms, and the growth takes {rounded(seconds)} s"]


def spread(replicas: int) -> Line:
    with closing(Meander()) as cluster:
        cluster.run("config", "set", "balance.heat", "false")
        cluster.run("load", "places", PLACES, "--id", "geonameid", "--replicas", replicas)
        cluster.grow(5)
        cluster.settle()
        ids = cluster.run("query", "places", "--format", "ids").split()
        chance = random.Random(1)

        def asked(box: list[float]) -> Any:
            return cluster.json("query", "places", f"--bbox={','.join(map(repr, box))}", "--explain")["nodes"]

        def square() -> list[float]:
            x, y = chance.uniform(-180, 180 - 360 * SIDE), chance.uniform(-90, 90 - 180 * SIDE)
            return [x, y, x + 360 * SIDE, y + 180 * SIDE]

        def around(id: str) -> list[float]:
            """The square around a place that holds ten."""
            x, y = cluster.json("get", "places", id)["features"][0]["geometry"]["coordinates"]
            near = cluster.json("query", "places", f"--near={x},{y}", "--k", 40)["features"]
            half = sorted(max(abs(u - x), abs(v - y)) for u, v in (own["geometry"]["coordinates"] for own in near))[9]
            return [x - half, y - half, x + half, y + half]

        answers = [[node["bytes"] for node in asked(square())] or [0] for _ in range(200)]
        share = sum(map(max, answers)) / (sum(map(sum, answers)) / 5)
        nodes = statistics.mean(len(asked(around(id))) for id in chance.sample(sorted(ids), 200))
        partitions = cluster.collection("places")["partitions"]
    work = (
        f"GeoNames in {partitions} partitions, {replicas} of each: the busiest share / nodes asked for a window of 10"
    )
    return [work, f"{share:.3f} / {nodes:.2f}"]


def halves() -> list[Path]:
    paths = [workload.WORK / f"trips-{half}.parquet" for half in ("first", "second")]
    if not paths[1].exists():
        table = pq.read_table(workload.trips().path)
        for path, half in zip(paths, [table[: len(table) // 2], table[len(table) // 2 :]], strict=True):
            pq.write_table(half, path)
    return paths


def second_load() -> Line:
    rounds = []
    for _ in range(3):
        with closing(Meander()) as cluster:
            seconds = []
            for path in halves():
                seconds.append(cluster.json("load", "trips", path, "--id", "id")["seconds"])
                cluster.settle()
            cluster.run("verify")
            rounds.append(seconds)
    first, second = (rounded(statistics.median(own)) for own in zip(*rounds, strict=True))
    return ["a first load of 3,000,000 trips / 3,000,000 more into the same collection", f"{first} / {second} s"]


def growth() -> Iterator[Line]:
    yield tail()
    yield from map(spread, [1, 2])
    yield second_load()
