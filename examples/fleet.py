"""Drives some vans about a town, and prints each one's geofence events as they happen.

meander local &
pip install './python[geopandas]'
python examples/fleet.py [ADDRESS [STEPS]]
"""

import itertools
import math
import sys
import threading
import time

import geopandas
import meander
from shapely import Point

VANS = 12
ZONES = {"station": (7.439, 46.949), "old town": (7.453, 46.948), "museum": (7.449, 46.942)}
CENTRE = (7.447, 46.946)


def places(points: dict[str, Point]) -> geopandas.GeoDataFrame:
    return geopandas.GeoDataFrame({"name": list(points)}, geometry=list(points.values()), crs=4326)


def vans(step: int) -> geopandas.GeoDataFrame:
    """Each goes round a circle of its own, at a speed of its own."""
    points = {}
    for van in range(VANS):
        radius, angle = 0.003 + 0.0006 * van, van + step * (0.05 + 0.01 * van)
        points[f"van {van}"] = Point(CENTRE[0] + radius * math.cos(angle), CENTRE[1] + 0.6 * radius * math.sin(angle))
    return places(points)


def report(events: meander.Changes) -> None:
    for event in events:
        print(f"{event['time']}  {event['id']:6}  {event['event']:5}  {event['zone']}", flush=True)


def main(address: str = "127.0.0.1:7401", steps: str | None = None) -> None:
    cluster = meander.connect(address)
    zones = places({name: Point(centre).buffer(0.003) for name, centre in ZONES.items()})
    cluster.load("districts", zones, id="name", replace=True)
    cluster.load("vans", vans(0), id="name", replace=True, keep_changes=3600, expire_after=60)
    with cluster.watch("vans", zones="districts") as events:
        threading.Thread(target=report, args=[events]).start()
        for step in itertools.count(1) if steps is None else range(1, int(steps) + 1):
            cluster.write("vans", vans(step), id="name")
            time.sleep(0.2)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except meander.Error as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        pass
