import argparse
from contextlib import ExitStack, closing
from pathlib import Path

from . import live, report
from .arrow import arrow
from .clients import clients
from .cliffs import cliffs
from .cold import cold
from .compare import Row, compare, dataset_rows, fleet_rows
from .embedded import DuckDB, SedonaDB
from .feed import feed
from .growth import growth
from .meander import EarlierMeander, Floor, Meander
from .postgis import PostGIS
from .protocol import MeanderAsPostGIS, PlainPostGIS, protocol_rows
from .sql import sql
from .system import System
from .workload import WORK

PEERS: dict[str, type[System]] = {"postgis": PostGIS, "duckdb": DuckDB, "sedonadb": SedonaDB}
TABLES = (clients, arrow, live.writes, feed, growth, live.memory, cold, cliffs, live.move, live.nodes, live.tenfold)
PARTS = {part.__name__: part for part in TABLES}
DATASETS = ["areas", "trips", "points", "rides"]


def side_by_side(arguments: argparse.Namespace, peer_names: list[str], rows: list[Row]) -> str:
    """Fills in the rows, and gives their table."""
    with ExitStack() as stack:
        meander = stack.enter_context(closing(Meander()))
        peers = [stack.enter_context(closing(PEERS[name]())) for name in peer_names]
        earlier = [stack.enter_context(closing(EarlierMeander(binary=arguments.beside)))] if arguments.beside else []
        systems = [meander, *earlier, *peers, Floor(meander)]
        compare(systems, rows, arguments.rounds)
    measured = [system.name for system in systems if any(system.name in row.values for row in rows)]
    return report.comparison(rows, measured)


def main() -> None:
    names = ["compare", "edits", "sql", "postgres", *PARTS]
    parser = argparse.ArgumentParser(prog="scripts/benchmark")
    parser.add_argument("parts", nargs="*", help=f"{', '.join(names)} (default: all)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--data", nargs="+", choices=DATASETS, default=DATASETS)
    parser.add_argument("--beside", type=Path, metavar="BINARY", help="also time this earlier meander")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dry-run", action="store_true", help="print the figures, and leave the docs alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}")
    WORK.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts or names:
        if part == "compare":
            rows = list(dataset_rows(arguments.data))
            text = side_by_side(arguments, arguments.peers, rows)
            if not arguments.dry_run:
                report.CHART.write_text(report.chart(rows))
        elif part == "edits":
            text = side_by_side(arguments, ["postgis"], list(fleet_rows()))
        elif part == "postgres":
            rows = list(protocol_rows())
            with closing(MeanderAsPostGIS()) as ours, closing(PlainPostGIS()) as theirs:
                compare([ours, theirs], rows, arguments.rounds)
            text = report.comparison(rows, [ours.name, theirs.name])
        elif part == "sql":
            text = report.table(["Question", "Meander (ms)", "SedonaDB (ms)", "Against SedonaDB"], list(sql()))
        else:
            text = report.table(["Work", "Result"], list(PARTS[part]()))
        print(text, flush=True)
        if not arguments.dry_run:
            report.publish(part, text)


main()
