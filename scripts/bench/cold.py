"""What one client's waits for the disk cost another, whose pages are cached."""

import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from . import workload
from .live import Line
from .meander import Meander
from .report import rounded


def evict(files: set[Path]) -> None:
    for file in files:
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cold() -> Iterator[Line]:
    areas, trips = workload.areas(), workload.trips()
    timed, endless = workload.WORK / "cached.txt", workload.WORK / "cold.txt"
    timed.write_text(areas.windows(10).read_text() * 5)
    endless.write_text(trips.windows(10).read_text() * 200)
    with closing(Meander()) as cluster, ThreadPoolExecutor(1) as pool:
        cluster.load(areas)
        before = set(cluster.folder.glob("**/runs/*"))
        cluster.load(trips)
        files = set(cluster.folder.glob("**/runs/*")) - before

        def p99() -> float:
            return float(cluster.json("bench", "areas", "--windows", timed)["p99_ms"])

        def beside(evicted: set[Path]) -> float:
            command = cluster.command("bench", "trips", "--windows", endless)
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as other:
                measured = pool.submit(p99)
                while not measured.done():
                    evict(evicted)
                    time.sleep(0.1)
                other.kill()
            return measured.result()

        def one_round() -> tuple[float, float, float]:
            cluster.windows(trips, 10)
            return p99(), beside(set()), beside(files)

        figures = [rounded(statistics.median(own)) for own in zip(*(one_round() for _ in range(5)), strict=True)]
        yield [
            "p99 of cached windows of 10 on areas: alone / beside a client of cached trips / of cold trips",
            " / ".join(figures) + " ms",
        ]
