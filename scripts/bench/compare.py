"""Every system on the same work, in interleaved rounds."""

import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import methodcaller

from . import workload
from .system import FLEET, SINGLES, Figure, System

NOT_PEERS = ("Meander", "Earlier binary", "gRPC floor")
# A short measurement is the one that a busy moment spoils, so a round has several of those.
PASSES = 3
SHORT_SECONDS = 1.5


@dataclass
class Row:
    work: str
    unit: str
    measure: Callable[[System], Figure | None]
    is_repeatable: bool = True
    values: dict[str, list[float]] = field(default_factory=dict)

    def take(self, system: System) -> Figure | None:
        # A virtual machine may drop idle files from its cache while the other systems load.
        if self.unit == "ms":
            self.measure(system)
        return self.measure(system)

    def median(self, system: str) -> float | None:
        return statistics.median(self.values[system]) if system in self.values else None

    def lead(self) -> float | None:
        """How many times better Meander is than the best peer."""
        own = self.median("Meander")
        peers = [statistics.median(own) for name, own in self.values.items() if name not in NOT_PEERS]
        if own is None or not peers:
            return None
        return own / max(peers) if self.unit == "/s" else min(peers) / own


def dataset_rows(names: list[str]) -> Iterator[Row]:
    """A row may need those before it: a dataset is loaded before it is queried."""
    for data in (getattr(workload, name)() for name in names):
        yield Row(f"load and index, {data.name}", "s", methodcaller("load", data))
        if data.name == "points":
            continue
        yield Row(f"disk, {data.name}", "MB", methodcaller("disk", data))
        if data.name == "rides":
            yield from everyday_rows(data)
            continue
        for size in workload.WINDOWS:
            yield Row(f"window of {size:,}, {data.name}", "ms", methodcaller("windows", data, size))
        if data.name == "trips":
            yield Row("10 nearest, trips", "ms", methodcaller("nearest", data))
        for size, repeats in [(10, 25), (1000, 8)]:
            many = workload.WORK / f"{data.name}-{size}-many.txt"
            many.write_text(data.windows(size).read_text() * repeats)
            yield Row(f"16 clients, windows of {size:,}, {data.name}", "/s", methodcaller("throughput", data, many))
    if {"areas", "points"} <= set(names):
        for right in workload.points(), workload.areas():
            yield Row(f"join areas × {right.name}", "s", methodcaller("join", workload.areas(), right))


def fleet_rows() -> Iterator[Row]:
    yield Row("get by id", "ms", methodcaller("get", random.Random(0).sample(range(FLEET), SINGLES)))
    yield Row("move one point", "ms", methodcaller("move_one"))
    yield Row("move batches of 1,000", "/s", methodcaller("move_batches", 1))
    yield Row("4 clients, move batches of 1,000", "/s", methodcaller("move_batches", 4))


def everyday_rows(rides: workload.Dataset) -> Iterator[Row]:
    yield Row("count where fare > 0.0005, rides", "ms", methodcaller("count_above", rides, "fare", 0.0005))
    yield Row("count and sum by driver, rides", "ms", methodcaller("sum_by", rides, "driver", "fare"))
    yield Row("index customer and time, rides", "s", methodcaller("add_indexes", rides, ["customer", "at"]), False)
    yield Row("disk with both indexes, rides", "MB", methodcaller("indexed_disk", rides))
    for work, kind in [("one customer", "customer"), ("one hour", "hour"), ("a large box and one day", "day")]:
        yield Row(f"{work}, rides", "ms", methodcaller("search", rides, workload.searches(rides, kind)))


def take_pass(row: Row, systems: list[System], label: str) -> list[System]:
    """Measures each system in turn, and gives those that took little time."""
    figures, quick = {}, []
    for system in systems:
        started = time.perf_counter()
        if figure := row.take(system):
            figures[system.name] = figure
            row.values.setdefault(system.name, []).append(figure.value)
            quick += [system] if time.perf_counter() - started < SHORT_SECONDS else []
    counts = {name: figure.count for name, figure in figures.items() if figure.count is not None}
    if len(set(counts.values())) > 1:
        raise SystemExit(f"{row.work}: the counts differ: {counts}")
    said = ", ".join(f"{name} {figure.value:.4g}" for name, figure in figures.items())
    print(f"{label}, {row.work} ({row.unit}): {said}", file=sys.stderr)
    return quick


def compare(systems: list[System], table: list[Row], rounds: int) -> None:
    for number in range(1, rounds + 1):
        for row in table:
            quick = take_pass(row, systems, f"round {number}")
            for _ in range(1, PASSES if quick and row.is_repeatable else 1):
                take_pass(row, quick, f"round {number} again")
