"""What is asked of every system."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .workload import Dataset, Search

WARM_UP = 10
REPEATS = 7
# The fleet's points, how many of them are written or got one at a time, and how many make a batch.
FLEET = 200_000
SINGLES = 2000
BATCH = 1000

Query = TypeVar("Query")


@dataclass(frozen=True)
class Figure:
    value: float
    # The features or pairs found, which must be the same in every system.
    count: int | None = None


class System:
    """A method that gives None is work that the system is not entered for."""

    name = ""

    def load(self, data: Dataset) -> Figure | None:
        """Seconds to replace the dataset and index it."""
        return None

    def disk(self, data: Dataset) -> Figure | None:
        """Megabytes."""
        return None

    def windows(self, data: Dataset, size: int) -> Figure | None:
        """The median in milliseconds."""
        return None

    def nearest(self, data: Dataset) -> Figure | None:
        """The median in milliseconds, for the ten nearest."""
        return None

    def throughput(self, data: Dataset, windows: Path) -> Figure | None:
        """Queries a second from 16 clients."""
        return None

    def join(self, left: Dataset, right: Dataset) -> Figure | None:
        """Seconds to count the pairs that intersect."""
        return None

    def add_indexes(self, data: Dataset, columns: list[str]) -> Figure | None:
        """Seconds to index the columns of a dataset that is loaded."""
        return None

    def indexed_disk(self, data: Dataset) -> Figure | None:
        """Megabytes, with those indexes."""
        return None

    def count_above(self, data: Dataset, column: str, least: float) -> Figure | None:
        """The median in milliseconds."""
        return None

    def sum_by(self, data: Dataset, group: str, column: str) -> Figure | None:
        """The median in milliseconds, to count each group and add up a column."""
        return None

    def search(self, data: Dataset, searches: list[Search]) -> Figure | None:
        """The median in milliseconds."""
        return None

    def move_one(self) -> Figure | None:
        """The median in milliseconds, to write one point of the fleet at a new place, durably."""
        return None

    def move_batches(self, clients: int) -> Figure | None:
        """Points a second, to do that to the whole fleet in batches."""
        return None

    def get(self, ids: list[int]) -> Figure | None:
        """The median in milliseconds, for one point of the fleet."""
        return None

    def close(self) -> None:
        pass


def timed(work: Callable[[], int | None]) -> Figure:
    started = time.perf_counter()
    count = work()
    return Figure(time.perf_counter() - started, count)


def median_ms(queries: Sequence[Query], ask: Callable[[Query], int]) -> Figure:
    for query in queries[:WARM_UP]:
        ask(query)
    times, count = [], 0
    for query in queries:
        started = time.perf_counter()
        count += ask(query)
        times.append(time.perf_counter() - started)
    return Figure(statistics.median(times) * 1000, count)


def repeated_ms(ask: Callable[[], int]) -> Figure:
    """For one query that reads everything."""
    runs = [timed(ask) for _ in range(REPEATS)]
    return Figure(statistics.median(run.value for run in runs) * 1000, runs[0].count)
