"""Ways in that the comparison leaves out: a client that has only just connected, a generated one, and a map tile."""

import json
import statistics
import subprocess
import urllib.request
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from . import workload
from .live import Line
from .meander import BINARY, Meander
from .postgis import PostGIS
from .report import rounded
from .system import repeated_ms

ROUNDS = 5


@dataclass(frozen=True)
class Unasked(workload.Dataset):
    """A tenth of the windows, so that no round asks for what another has."""

    tenth: int

    def windows(self, size: int) -> Path:
        path = workload.WORK / "unasked.txt"
        path.write_text("".join(super().windows(size).read_text().splitlines(keepends=True)[self.tenth :: 10]))
        return path


class WithHttp(Meander):
    def start_node(self, name: str) -> None:
        self.start(name, "node", "--name", name, "--join", self.address, "--http", "127.0.0.1:0")
        self.url = self.read_address(name).removesuffix("/console")


def fresh(cluster: Meander, trips: workload.Dataset) -> Iterator[Line]:
    with closing(PostGIS()) as postgis:
        postgis.load(trips)
        cluster.load(trips)
        tenths, systems = [Unasked(trips.name, trips.path, at) for at in range(2 * ROUNDS)], (cluster, postgis)
        works = {
            "window of 10": [[system.windows(own, 10).value for system in systems] for own in tenths[:ROUNDS]],
            "10 nearest": [[system.nearest(own).value for system in systems] for own in tenths[ROUNDS:]],
        }
    for name, rounds in works.items():
        ours, theirs = min(rounds, key=lambda own: own[1] / own[0])
        work = f"{name}, a new client and new places, the worst of five rounds: Meander / PostGIS"
        yield [work, f"{rounded(ours)} / {rounded(theirs)} ms, {theirs / ours:.1f}×"]


def generated(cluster: Meander, trips: workload.Dataset, size: int) -> Line:
    node = cluster.json("status")["nodes"][0]["address"]
    command = [str(BINARY.parent / "examples" / "generated"), node, trips.name, str(trips.windows(size))]
    rounds = []
    for _ in range(ROUNDS):
        routed, plain = cluster.windows(trips, size), json.loads(subprocess.check_output(command))
        if plain["features"] != routed.count:
            raise RuntimeError("the two clients were given different features")
        rounds.append((plain["p50_ms"], routed.value))
    theirs, ours = map(statistics.median, zip(*rounds, strict=True))
    work = f"window of {size:,}: a generated tonic client / the routing client"
    return [work, f"{rounded(theirs)} / {rounded(ours)} ms, {theirs / ours:.1f}×"]


def tile(cluster: WithHttp) -> Line:
    def fetch() -> int:
        with urllib.request.urlopen(f"{cluster.url}/collections/trips/tiles/0/0/0") as response:
            return len(response.read())

    return ["the tile of zoom 0", f"{rounded(repeated_ms(fetch).value)} ms"]


def clients() -> Iterator[Line]:
    trips = workload.trips()
    with closing(WithHttp()) as cluster:
        yield from fresh(cluster, trips)
        yield from (generated(cluster, trips, size) for size in (10, 1000))
        yield tile(cluster)
