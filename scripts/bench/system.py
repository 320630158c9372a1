"""What is asked of every system."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .workload import Dataset, rows

WARM_UP = 10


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

    def close(self) -> None:
        pass


def timed(work: Callable[[], int | None]) -> Figure:
    started = time.perf_counter()
    count = work()
    return Figure(time.perf_counter() - started, count)


def median_ms(queries: Path, ask: Callable[[list[float]], int]) -> Figure:
    for query in rows(queries)[:WARM_UP]:
        ask(query)
    times, count = [], 0
    for query in rows(queries):
        started = time.perf_counter()
        count += ask(query)
        times.append(time.perf_counter() - started)
    return Figure(statistics.median(times) * 1000, count)
