import argparse
from contextlib import ExitStack, closing
from pathlib import Path

from . import live, report
from .arrow import arrow
from .compare import compare
from .embedded import DuckDB, SedonaDB
from .feed import feed
from .meander import EarlierMeander, Floor, Meander
from .postgis import PostGIS
from .system import System
from .workload import WORK

PEERS: dict[str, type[System]] = {"postgis": PostGIS, "duckdb": DuckDB, "sedonadb": SedonaDB}
PARTS = {
    part.__name__: part for part in (arrow, live.writes, feed, live.rebalance, live.move, live.nodes, live.tenfold)
}
DATASETS = ["areas", "trips", "points", "rides", "fleet"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark")
    parser.add_argument("parts", nargs="*", help=f"compare, {', '.join(PARTS)} (default: all)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--data", nargs="+", choices=DATASETS, default=DATASETS)
    parser.add_argument("--beside", type=Path, metavar="BINARY", help="also time this earlier meander")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dry-run", action="store_true", help="print the figures, and leave the docs alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"compare", *PARTS}:
        parser.error(f"there is no part {unknown.pop()}")
    WORK.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts or ["compare", *PARTS]:
        if part == "compare":
            with ExitStack() as stack:
                meander = stack.enter_context(closing(Meander()))
                peers = [stack.enter_context(closing(PEERS[name]())) for name in arguments.peers]
                beside = arguments.beside
                earlier = [stack.enter_context(closing(EarlierMeander(binary=beside)))] if beside else []
                systems = [meander, *earlier, *peers, Floor(meander)]
                rows = compare(systems, arguments.data, arguments.rounds)
            text = report.comparison(rows, [system.name for system in systems])
            if not arguments.dry_run:
                report.CHART.write_text(report.chart(rows))
        else:
            text = report.table(["Work", "Result"], list(PARTS[part]()))
        print(text, flush=True)
        if not arguments.dry_run:
            report.publish(part, text)


main()
