"""The change feed: what it costs writers, how soon readers have it, and whether it stops growing."""

import json
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from typing import Any

import shapely

from .live import Line, anonymous_mb, node_processes
from .meander import Meander
from .report import rounded
from .system import BATCH, FLEET, SINGLES

ROUNDS = 5
RETENTION_SECONDS = 4


def upsert(cluster: Meander, name: str, count: int, batch: int, *flags: object) -> Any:
    cluster.settle()
    return cluster.json("bench", name, "--upserts", count, "--batch", batch, *flags)


def cost(cluster: Meander) -> Iterator[Line]:
    for work, count, batch, clients in [
        ("batches of 1,000, 4 clients", FLEET, BATCH, 4),
        ("one at a time", SINGLES, 1, 1),
    ]:
        rounds = [
            [upsert(cluster, name, count, batch, "--clients", clients)["per_second"] for name in ("plain", "fleet")]
            for _ in range(ROUNDS)
        ]
        off, on = (statistics.median(own) for own in zip(*rounds, strict=True))
        yield [f"moving points, {work}: feed on / off", f"{rounded(on)} / {rounded(off)} a second, {on / off:.2f}×"]


def delays(result: Any) -> str:
    median, p99 = (rounded(result["watch"][name]) for name in ("p50_ms", "p99_ms"))
    return f"{rounded(result['per_second'])} written a second; median {median} ms, p99 {p99} ms"


def readers(cluster: Meander) -> Iterator[Line]:
    result = upsert(cluster, "fleet", 10_000, 1, "--clients", 8, "--rate", 1000, "--watch")
    yield ["from acknowledgement to a reader, at 1,000 single writes a second", delays(result)]

    centres = [(-180 + 1.8 * (at % 200 + 0.5), -90 + 1.8 * (at // 200 + 0.5)) for at in range(20_000)]
    rows = [f'{at},"{shapely.Point(centre).buffer(0.8, quad_segs=8).wkt}"' for at, centre in enumerate(centres)]
    (cluster.folder / "zones.csv").write_text("\n".join(["id,wkt", *rows]))
    cluster.run("load", "zones", cluster.folder / "zones.csv", "--id", "id")
    result = upsert(cluster, "fleet", FLEET, BATCH, "--clients", 4, "--rate", 30, "--watch", "--zones", "zones")
    yield ["the same for events of 20,000 zones, at 30,000 moving points a second", delays(result)]
    started = time.perf_counter()
    cluster.run("history", "fleet", FLEET // 2)
    yield ["`history` of one id, after all of the above", f"{rounded(time.perf_counter() - started)} s"]


def growth() -> Iterator[Line]:
    """Compares the second five retention times with the ten that follow."""
    with closing(Meander()) as cluster:
        cluster.run("create", "fleet", "--keep-changes", RETENTION_SECONDS)
        started, disk, memory = time.monotonic(), [0.0] * 3, [0.0] * 3
        while (elapsed := (time.monotonic() - started) / RETENTION_SECONDS) < 20:
            cluster.run("bench", "fleet", "--upserts", 10_000, "--batch", 500, "--rate", 40)
            at = min(int(elapsed // 5), 2)
            disk[at] = max(disk[at], cluster.bytes_on_disk() / 1e6)
            memory[at] = max(memory[at], *map(anonymous_mb, node_processes(cluster)))
        for what, peaks in ("disk", disk), ("a node's anonymous memory", memory):
            work = f"{what} at its peak under steady writes, from 5 to 10 / 10 to 20 times the retention"
            yield [work, f"{rounded(peaks[1])} / {rounded(peaks[2])} MB"]


def expiry() -> Iterator[Line]:
    count, life = 100_000, 10
    with closing(Meander()) as cluster:
        cluster.run("create", "fleet", "--keep-changes", "1h", "--expire-after", life)
        with subprocess.Popen(cluster.command("watch", "fleet"), stdout=subprocess.PIPE) as watch:
            assert watch.stdout is not None
            watch.stdout.readline()
            cluster.run("bench", "fleet", "--upserts", count, "--rate", 20)
            due: dict[int, float] = {}
            late: list[float] = []
            while len(late) < count:
                change = json.loads(watch.stdout.readline())
                if change.get("change") == "put":
                    due[change["id"]] = datetime.fromisoformat(change["time"]).timestamp() + life
                elif "change" in change:
                    late.append(time.time() - due.pop(change["id"]))
            watch.kill()
    yield ["from when it is due to a reader, for 20,000 expiries a second: the longest", f"{rounded(max(late))} s"]


def feed() -> Iterator[Line]:
    with closing(Meander()) as cluster:
        cluster.run("create", "plain")
        cluster.run("create", "fleet", "--keep-changes", "1h")
        for name in "plain", "fleet":
            upsert(cluster, name, FLEET, BATCH)
        yield from cost(cluster)
        yield from readers(cluster)
    yield from growth()
    yield from expiry()
