"""Meander alone: writes, disk after deletes, memory, and what more nodes do."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from . import workload
from .meander import Meander, floor
from .report import rounded

Line = list[str]


def anonymous_mb(process: int) -> float:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) * 1024 / 1e6


def cpu_seconds(process: int) -> float:
    user, system = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def peaks(processes: list[int], work: Callable[[], object]) -> list[float]:
    """The most anonymous memory that each process is seen to hold during the work."""
    most = [0.0] * len(processes)
    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(work)
        while not worker.done():
            for at, process in enumerate(processes):
                with suppress(OSError):
                    most[at] = max(most[at], anonymous_mb(process))
            time.sleep(0.02)
    worker.result()
    return most


def node_processes(cluster: Meander) -> list[int]:
    return [cluster.daemons[name].pid for name in cluster.nodes]


def writes() -> Iterator[Line]:
    with closing(Meander()) as cluster:
        cluster.run("create", "written")
        for kind in "inserts", "replacements that move the point":
            rate = cluster.json("bench", "written", "--upserts", 500_000, "--batch", 1000, "--clients", 4)["per_second"]
            yield [f"500,000 durable {kind}, batches of 1,000, 4 clients", f"{rounded(rate)} /s"]
            cluster.settle()


def memory() -> Iterator[Line]:
    areas = workload.areas()
    with closing(Meander()) as cluster:

        def work() -> None:
            cluster.load(areas)
            for size in workload.WINDOWS:
                cluster.windows(areas, size)

        most = max(peaks(node_processes(cluster), work))
        yield ["a node's anonymous memory at its peak, loading and querying areas", f"{rounded(most)} MB"]

        cluster.grow(5)
        cluster.settle()
        cluster.run("delete", "areas", "--bbox", "-180,52.45,180,90")
        cluster.settle()
        left = cluster.collection("areas")
        sizes = f"{rounded(cluster.bytes_on_disk() / 1e6)} / {rounded(left['bytes'] / 1e6)} MB"
        yield [f"all six directories / volume, with {left['features']:,} of the areas left", sizes]


def disk_rate(folder: Path, size: int) -> float:
    """Megabytes a second into a new file, synced."""
    block, started = os.urandom(1 << 18), time.perf_counter()
    with (folder / "written").open("wb") as file:
        for _ in range(0, size, len(block)):
            file.write(block)
        file.flush()
        os.fsync(file)
    seconds = time.perf_counter() - started
    (folder / "written").unlink()
    return size / seconds / 1e6


def move() -> Iterator[Line]:
    with closing(Meander()) as cluster:
        cluster.run("balance", "off")
        cluster.run("config", "set", "balance.rate", "unlimited")
        cluster.run("load", "trips", workload.trips().path, "--id", "id", "--partition-bytes", "1GiB")
        partition, rates = cluster.json("partitions", "trips")[0], []
        for node in sorted(cluster.nodes, key=partition["nodes"].count) * 2:
            started = time.perf_counter()
            cluster.run("balance", "move", partition["id"], node)
            rates.append(partition["bytes"] / (time.perf_counter() - started) / 1e6)
        bare = partition["bytes"] / floor(partition["bytes"], 3)["p50_ms"] / 1e3
        disk = statistics.median(disk_rate(cluster.folder, partition["bytes"]) for _ in range(3))
        yield [
            f"an unthrottled move of {rounded(partition['bytes'] / 1e6)} MB",
            f"{rounded(statistics.median(rates))} MB/s",
        ]
        yield ["as much over a bare gRPC stream", f"{rounded(bare)} MB/s"]
        yield ["as much written to a file and synced", f"{rounded(disk)} MB/s"]


def nodes() -> Iterator[Line]:
    areas, many, busiest = workload.areas(), workload.WORK / "large.txt", []
    many.write_text(areas.windows(50_000).read_text() * 10)
    for count in 1, 2, 4, 8:
        with closing(Meander(count)) as cluster:
            cluster.load(areas)
            before = [cpu_seconds(process) for process in node_processes(cluster)]
            queries = cluster.json("bench", "areas", "--windows", many)["queries"] + 10
            used = [cpu_seconds(process) - at for process, at in zip(node_processes(cluster), before, strict=True)]
            busiest.append(rounded(max(used) / queries * 1000))
    yield [
        "the busiest node's CPU time for a window of 50,000 areas, on 1 / 2 / 4 / 8 nodes",
        " / ".join(busiest) + " ms",
    ]


def watched_load(cluster: Meander, data: workload.Dataset) -> list[float]:
    """The seconds that a load takes, and the peak memory of the loader and of a node."""
    if cluster.collection(data.name):
        cluster.run("drop", data.name)
    cluster.settle()
    started = time.perf_counter()
    loader = subprocess.Popen(cluster.command("load", data.name, data.path, "--id", "id"), stderr=subprocess.DEVNULL)
    loading, *serving = peaks([loader.pid, *node_processes(cluster)], loader.wait)
    if loader.returncode != 0:
        raise SystemExit(f"loading {data.name} failed")
    return [time.perf_counter() - started, loading, max(serving)]


def restart_seconds(cluster: Meander, data: workload.Dataset) -> float:
    cluster.daemons["n1"].kill()
    cluster.daemons["n1"].wait()
    started = time.perf_counter()
    cluster.start_node("n1")
    cluster.run("query", data.name, "--count")
    return time.perf_counter() - started


def everyday_work(cluster: Meander, rides: workload.Dataset) -> None:
    cluster.count_above(rides, "fare", 0.0005)
    cluster.sum_by(rides, "driver", "fare")
    cluster.add_indexes(rides, ["customer", "at"])
    cluster.search(rides, workload.searches(rides, "customer"))


def tenfold() -> Iterator[Line]:
    with closing(Meander()) as small, closing(Meander()) as large:
        both = [(small, workload.rides()), (large, workload.rides(10))]

        def line(work: str, rounds: list[list[float]], pick: Callable[[Sequence[float]], float], unit: str) -> Line:
            return [work, " / ".join(rounded(pick(own)) for own in zip(*rounds, strict=True)) + f" {unit}"]

        def growth(work: str, rounds: list[list[float]], unit: str) -> Line:
            """For work whose figure on the smaller data already stands in the comparison with other systems."""
            smaller, larger = (statistics.median(own) for own in zip(*rounds, strict=True))
            return [work, f"{rounded(larger)} {unit}, {rounded(larger / smaller)}× the smaller"]

        loads = [[watched_load(*pair) for pair in both] for _ in range(3)]
        seconds, loader, node = ([[own[at] for own in pair] for pair in loads] for at in range(3))
        yield growth("load", seconds, "s")
        yield line("the loader's peak anonymous memory", loader, max, "MB")
        serving = [peaks(node_processes(cluster), partial(everyday_work, cluster, data)) for cluster, data in both]
        yield line(
            "a node's peak anonymous memory, loading, indexing and querying",
            [*node, list(map(max, serving))],
            max,
            "MB",
        )
        small.settle()
        large.settle()
        windows = [[cluster.windows(data, 10).value for cluster, data in both] for _ in range(15)]
        yield growth("window of 10", windows, "ms")
        asked = [workload.searches(data, "hour", scale) for (_, data), scale in zip(both, [1, 10], strict=True)]
        pairs = list(zip(both, asked, strict=True))
        times = [
            [own.value for (cluster, data), some in pairs if (own := cluster.search(data, some))] for _ in range(9)
        ]
        yield growth("about 100 rides by their time, indexed", times, "ms")
        restarts = [[restart_seconds(*pair) for pair in both]]
        yield line("from restarting a killed node to a count of all", restarts, max, "s")
