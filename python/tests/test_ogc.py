"""What OGC API - Features requires of `items`, and the filters behind it."""

import subprocess

import pytest
import shapely
from conftest import BINARY, Local
from web import Web, point


@pytest.fixture(scope="module")
def web(local: Local) -> Web:
    web = Web(local)
    features = [
        {"id": n, "geometry": None if n % 10 == 0 else point(n % 20, n // 20), "properties": {"even": n % 2 == 0}}
        for n in range(400)
    ]
    web.load("grid", features, "--partition-bytes", "4KiB")
    return web


def test_a_box_also_matches_features_with_no_geometry(web: Web) -> None:
    missing = set(range(0, 400, 10))
    for limit in (1, 4, 7, 1000):
        assert set(web.ids("grid", bbox="1,1,2,2", limit=limit)) == {21, 22, 41, 42} | missing
    assert set(web.ids("grid", bbox="1,1,2,2", even="false")) == {21, 41}
    assert set(web.ids("grid", bbox="100,1,102,2", filter="id < 20")) == {0, 10}
    assert {own["id"] for own in web.query("grid", "--bbox", "1,1,2,2")} == {21, 22, 41, 42}


@pytest.mark.parametrize("layout", ["hcsdp", "str", "fg", "bsp"])
def test_features_with_no_geometry_are_found_in_any_layout(web: Web, layout: str) -> None:
    web.local.run("load", layout, "grid.geojsonl", "--layout", layout, "--partition-bytes", "4KiB")
    assert len(web.ids(layout, bbox="1,1,2,2")) == 44


@pytest.mark.parametrize("flags", [[], ["--to-crs", "3857"]])
def test_six_numbers_test_heights(web: Web, flags: list[str]) -> None:
    shapes = {
        "low": "POINT Z (1 0 5)",
        "high": "POINT Z (1 0 50)",
        "flat": "POINT (1 0)",
        "ramp": "LINESTRING Z (0 0 0, 10 0 100)",
        "roof": "POLYGON Z ((0 -5 0, 10 -5 100, 10 5 100, 0 5 0, 0 -5 0))",
    }
    features = [{"id": id, "geometry": shapely.from_wkt(text).__geo_interface__} for id, text in shapes.items()]
    web.load("solid", features, "--replace", *flags)
    for bbox, ids in [
        ("0.5,-1,0,2,1,10", "flat low ramp roof"),
        ("0.5,-1,50,2,1,60", "flat high"),
        ("4,-1,50,6,1,50", "ramp roof"),
        ("4,1,45,6,2,55", "roof"),
        ("0,-1,200,10,1,300", "flat"),
    ]:
        assert sorted(web.ids("solid", bbox=bbox, limit=2)) == ids.split(), bbox
    assert web.fetch("/collections/solid/items", bbox="0,0,9,1,1,1")[0] == 400


@pytest.mark.parametrize("parameters", [{}, {"bbox": "0,0,9,9"}, {"even": "true"}])
def test_an_offset_passes_over_that_many(web: Web, parameters: dict[str, str]) -> None:
    everything = web.ids("grid", **parameters)
    for offset in (0, 3, 90, 95, len(everything) - 1, len(everything), 2**64 - 1):
        assert web.ids("grid", offset=offset, limit=30, **parameters) == everything[offset:]
    assert web.fetch("/collections/grid/items", offset=-1)[0] == 400


def test_a_property_called_offset_keeps_its_name(web: Web) -> None:
    web.load("shifts", [{"id": n, "geometry": point(n, 0), "properties": {"offset": n % 2}} for n in range(5)])
    assert sorted(web.ids("shifts", offset=1, limit=1)) == [1, 3]


def test_every_route_refuses_an_unknown_parameter(web: Web) -> None:
    routes = [path for path in web.get("/api")["paths"] if "/collections/" not in path or "/grid" in path]
    assert len(routes) == 13
    for route in routes:
        path = route.format(featureId=1, z=0, x=0, y=0)
        statuses = [web.fetch(path, **own)[0] for own in ({}, {"f": "json"}, {"colour": "red"}, {"f": "xls"})]
        assert statuses == [200, 200, 400, 400], route


def test_datetime_tests_the_only_time(web: Web) -> None:
    times = ["2026-01-01T00:00:00Z", "2026-01-01T23:30:00-01:00", "2026-01-02T12:00:00.500Z", None]
    features = [{"id": n, "geometry": point(0, 0), "properties": {"it's at": at}} for n, at in enumerate(times)]
    web.load("events", features)
    for value, ids in [
        ("2026-01-02T00:30:00Z", [1]),
        ("2026-01-02T01:30:00+01:00", [1]),
        ("2026-01-02T01:30:00 01:00", [1]),
        ("2026-01-02", [1, 2]),
        ("../2026-01-01", [0]),
        ("/2026-01-02T12:00:00Z", [0, 1]),
        ("2026-01-02T12:00:00.5Z/..", [2]),
        ("2026-01-02T/2026-01-02T01Z", [1]),
        ("0000-01-01T00:00:00Z/9999-12-31T00:00:00Z", [0, 1, 2]),
    ]:
        assert sorted(web.ids("events", datetime=value)) == [*ids, 3], value
    assert web.ids("events", datetime="2026-01-02", filter="id = 0 OR id = 1") == [1]
    assert len(web.ids("grid", datetime="2026-01-02")) == 400
    for wrong in ("soon", "..", "2026-02-30", "2026-01-02/2026-01-01", "2026-01-01T25:00:00Z"):
        assert web.fetch("/collections/events/items", datetime=wrong)[0] == 400, wrong
    assert web.fetch("/collections/events/items", datetime="2026-01-02", filter="TRUE) OR (TRUE")[0] == 400


def test_a_date_is_not_compared_with_a_property_that_holds_none(web: Web) -> None:
    rows = [{"name": "a", "mixed": "unknown", "tags": {"at": "soon"}, "closed": None}] * 300
    rows.append({"name": "b", "mixed": "2026-01-05", "tags": {"seen": "2026-01-05"}, "closed": None})
    web.load("notes", [{"id": n, "geometry": point(n % 9, 0), "properties": own} for n, own in enumerate(rows)])
    date = "DATE('2026-01-01')"
    for where in (f"mixed > {date}", f"tags.seen > {date}", f"id = 300 AND (closed IS NULL OR closed > {date})"):
        assert web.ids("notes", filter=where) == [300]
    assert web.ids("notes", filter=f"mixed < {date}") == []
    refused = [f"name > {date}", f"{date} < tags.at", f"closed > {date}", f"name IN ({date})", "name < TIME('09:00')"]
    for where in refused:
        for path in ("items", "tiles/0/0/0"):
            status, body = web.fetch(f"/collections/notes/{path}", filter=where)
            assert status == 400 and b"it holds no" in body, where
    for command in (
        "query notes --where",
        "query notes --count --where",
        "query notes --near 0,0 --k 1 --where",
        "aggregate notes --where",
        "delete notes --where",
        "join grid notes --count --right-where",
    ):
        ran = subprocess.run([BINARY, *command.split(), refused[0]], env=web.local.environment, capture_output=True)
        assert ran.returncode == 1 and b'"name" with a date: it holds no dates' in ran.stderr, command


def test_longitudes_wrap_around(web: Web) -> None:
    places = {"buoy": 200, "west": -172, "east": 178, "left": -180, "right": 180, "zero": 0}
    web.load("ocean", [{"id": id, "geometry": point(x, 0)} for id, x in places.items()], "--crs", "4326")
    for west, east, ids in [
        (-165, -155, "buoy"),
        (170, 193, "east left right west"),
        (-190, -170, "east left right west"),
        (190, 210, "buoy"),
        (179, -150, "buoy left right west"),
        (350, 10, "zero"),
        (715, 725, "zero"),
        (-180, -179, "left"),
        (179, 180, "right"),
        (-180, 180, "buoy east left right west zero"),
    ]:
        bbox = f"{west},-1,{east},1"
        assert sorted(own["id"] for own in web.query("ocean", "--bbox", bbox)) == ids.split(), bbox
        assert sorted(web.ids("ocean", bbox=bbox)) == ids.split(), bbox


def test_sortby_orders_every_page_and_places_features_with_no_geometry(web: Web) -> None:
    assert web.ids("grid", sortby="-even,+id", limit=37) == [*range(0, 400, 2), *range(1, 400, 2)]
    expected = sorted({21, 22, 41, 42, *range(0, 400, 10)}, reverse=True)
    assert web.ids("grid", sortby="-id", bbox="1,1,2,2", limit=7) == expected
    assert web.ids("grid", sortby="-id", bbox="1,1,2,2", offset=40) == expected[40:]
    assert "even" in web.get("/collections/grid/sortables")["properties"]
    assert web.fetch("/collections/grid/items", sortby="odd")[0] == 400


@pytest.mark.parametrize("flags", [[], ["--to-crs", "3857"]])
def test_spatial_functions_are_in_degrees(web: Web, flags: list[str]) -> None:
    web.local.run("load", "seen", "grid.geojsonl", "--replace", *flags)
    for text, ids in [
        ("S_INTERSECTS(geometry, BBOX(0.5, 0.5, 2.5, 2.5))", [21, 22, 41, 42]),
        ("S_WITHIN(geometry, POLYGON((0.5 0.5, 3 0.5, 0.5 3, 0.5 0.5))) AND NOT even", [21, 41]),
        ("S_DISJOINT(geometry, BBOX(-1, -1, 18.5, 30)) AND id < 40 OR geometry IS NULL AND id < 20", [0, 10, 19, 39]),
    ]:
        assert sorted(web.ids("seen", filter=text, limit=3)) == ids, text
    other = {"filter": "S_INTERSECTS(geometry, POINT(1 2))", "filter-crs": "http://www.opengis.net/def/crs/EPSG/0/3857"}
    assert web.fetch("/collections/seen/items", **other)[0] == 400


def test_datetime_tests_the_time_that_was_named(web: Web) -> None:
    days = [{"id": n, "properties": {"made": f"2024-01-0{n}", "seen": f"2024-02-0{n}"}} for n in range(1, 6)]
    web.load("timed", days, "--time", "seen")
    assert sorted(web.ids("timed", datetime="2024-02-02/2024-02-03")) == [2, 3]
    web.load("timed", days, "--time", "made")
    assert sorted(web.ids("timed", datetime="2024-01-04/..")) == [4, 5]
