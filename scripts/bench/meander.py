"""Meander, and the floor that gRPC sets for it."""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import meander

from .system import BATCH, FLEET, SINGLES, Figure, System, repeated_ms, timed
from .workload import ROOT, WORK, Dataset, Search

BINARY = Path(os.environ.get("MEANDER_BINARY", ROOT / "target" / "release" / "meander"))


class Meander(System):
    name = "Meander"

    def __init__(self, nodes: int = 2, binary: Path = BINARY) -> None:
        self.binary = binary
        self.added = 0
        self.folder = Path(tempfile.mkdtemp(dir=WORK))
        self.daemons: dict[str, subprocess.Popen[str]] = {}
        self.address = self.start("coordinator", "coordinator")
        self.grow(nodes)

    def start(self, name: str, *arguments: str) -> str:
        command = [
            str(self.binary),
            *arguments,
            "--attached",
            "--listen",
            "127.0.0.1:0",
            "--data",
            str(self.folder / name),
        ]
        pipe = subprocess.PIPE
        daemon = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True)
        self.daemons[name] = daemon
        return self.read_address(name)

    def read_address(self, name: str) -> str:
        """The next that a daemon prints."""
        stdout = self.daemons[name].stdout
        assert stdout is not None
        return str(stdout.readline().split()[-1])

    def start_node(self, name: str) -> None:
        self.start(name, "node", "--name", name, "--join", self.address)

    def grow(self, nodes: int) -> None:
        for number in range(len(self.daemons), nodes + 1):
            self.start_node(f"n{number}")
        while len(self.json("status")["nodes"]) < nodes:
            pass

    @property
    def nodes(self) -> list[str]:
        return list(self.daemons)[1:]

    def command(self, *arguments: object) -> list[str]:
        return [str(self.binary), "--cluster", self.address, *map(str, arguments)]

    def run(self, *arguments: object) -> str:
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True)
        if done.returncode != 0:
            raise RuntimeError(done.stderr)
        return done.stdout

    def json(self, *arguments: object) -> Any:
        return json.loads(self.run(*arguments, "--json"))

    def settle(self) -> None:
        self.run("balance", "wait")

    def bytes_on_disk(self) -> int:
        total = 0
        for file in self.folder.rglob("*"):
            # A compaction may have removed it meanwhile.
            with suppress(FileNotFoundError):
                total += file.stat().st_blocks * 512 if file.is_file() else 0
        return total

    def collection(self, name: str) -> Any:
        return next((own for own in self.json("collections") if own["name"] == name), None)

    def load(self, data: Dataset) -> Figure:
        if self.collection(data.name):
            self.run("drop", data.name)
        self.settle()
        before = self.bytes_on_disk()
        figure = timed(lambda: int(self.json("load", data.name, data.path, "--id", data.id)["features"]))
        self.settle()
        self.added = self.bytes_on_disk() - before
        return figure

    def disk(self, data: Dataset) -> Figure:
        return Figure(self.added / 1e6)

    def windows(self, data: Dataset, size: int) -> Figure:
        result = self.json("bench", data.name, "--windows", data.windows(size))
        return Figure(result["p50_ms"], result["features"])

    def nearest(self, data: Dataset) -> Figure:
        result = self.json("bench", data.name, "--points", data.centres(), "--k", 10)
        return Figure(result["p50_ms"], result["features"])

    def throughput(self, data: Dataset, windows: Path) -> Figure:
        result = self.json("bench", data.name, "--windows", windows, "--clients", 16)
        return Figure(result["per_second"], result["features"])

    def join(self, left: Dataset, right: Dataset) -> Figure:
        return timed(lambda: int(self.run("join", left.name, right.name, "--count")))

    def add_indexes(self, data: Dataset, columns: list[str]) -> Figure | None:
        def work() -> None:
            for column in columns:
                self.run("index", "add", data.name, column)

        before, figure = self.bytes_on_disk(), timed(work)
        self.settle()
        self.added += self.bytes_on_disk() - before
        return figure

    def indexed_disk(self, data: Dataset) -> Figure | None:
        return self.disk(data)

    def connect(self) -> meander.Cluster:
        return meander.connect(self.json("status")["nodes"][0]["address"])

    def count_above(self, data: Dataset, column: str, least: float) -> Figure:
        client = self.connect()
        return repeated_ms(lambda: client.count(data.name, where=f"{column} > {least}"))

    def sum_by(self, data: Dataset, group: str, column: str) -> Figure | None:
        client = self.connect()
        return repeated_ms(lambda: len(client.aggregate(data.name, by=group, sum=column)))

    def search(self, data: Dataset, searches: list[Search]) -> Figure | None:
        path = self.folder / "filters.txt"
        path.write_text("".join(f"{own.line()}\n" for own in searches))
        result = self.json("bench", data.name, "--filters", path)
        return Figure(result["p50_ms"], result["features"])

    def bench_fleet(self, *arguments: object) -> Any:
        if not self.collection("fleet"):
            self.run("create", "fleet")
            self.run("bench", "fleet", "--upserts", FLEET)
        self.settle()
        return self.json("bench", "fleet", *arguments)

    def move_one(self) -> Figure | None:
        return Figure(self.bench_fleet("--upserts", SINGLES, "--batch", 1)["p50_ms"])

    def move_batches(self, clients: int) -> Figure | None:
        return Figure(self.bench_fleet("--upserts", FLEET, "--batch", BATCH, "--clients", clients)["per_second"])

    def get(self, ids: list[int]) -> Figure | None:
        path = self.folder / "ids.txt"
        path.write_text("".join(f"{own}\n" for own in ids))
        result = self.bench_fleet("--ids", path)
        return Figure(result["p50_ms"], result["features"])

    def close(self) -> None:
        for daemon in self.daemons.values():
            daemon.kill()
            daemon.wait()
        shutil.rmtree(self.folder)


class EarlierMeander(Meander):
    """Another binary on the same work, to show what has become slower. It is not asked to index."""

    name = "Earlier binary"

    def sum_by(self, data: Dataset, group: str, column: str) -> Figure | None:
        try:
            return super().sum_by(data, group, column)
        except meander.Invalid:
            return None  # The first release aggregates only by gRPC.

    def add_indexes(self, data: Dataset, columns: list[str]) -> None:
        return None

    def indexed_disk(self, data: Dataset) -> None:
        return None

    def search(self, data: Dataset, searches: list[Search]) -> None:
        return None

    def move_one(self) -> None:
        return None

    def move_batches(self, clients: int) -> Figure:
        """The first release has no `--batch`. Its batches are of that size, and its rate counts them."""
        return Figure(self.bench_fleet("--upserts", FLEET, "--clients", clients)["per_second"] * BATCH)

    def get(self, ids: list[int]) -> None:
        return None


def floor(*arguments: object) -> Any:
    command = [os.environ.get("MEANDER_FLOOR", str(BINARY.parent / "examples" / "floor")), *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


class Floor(System):
    """A server that only sends bytes it holds: as many as a window's features take on average."""

    name = "gRPC floor"

    def __init__(self, meander: Meander) -> None:
        self.meander = meander

    def windows(self, data: Dataset, size: int) -> Figure:
        collection = self.meander.collection(data.name)
        answer = size * collection["bytes"] // collection["features"]
        return Figure(floor(answer, 400 if size < 50_000 else 20)["p50_ms"])

    def nearest(self, data: Dataset) -> Figure:
        return self.windows(data, 10)
