"""What a newcomer meets on the command line: tables, joins with properties, units, notices and advice."""

import json
import os
import pty
import socket
import subprocess
from contextlib import suppress

import meander
import pyproj
import pytest
import shapely
from conftest import BINARY, ROOT


@pytest.fixture(scope="module", autouse=True)
def samples(local):
    customers, districts = ROOT / "examples" / "customers.csv", ROOT / "examples" / "districts.geojsonl"
    local.run("load", "customers", customers, "--id", "Number")
    local.run("load", "districts", districts)
    local.run("load", "swiss", customers, "--id", "Number", "--to-crs", "2056")
    local.run("load", "swiss_districts", districts, "--to-crs", "2056")


def run(local, *arguments, status=0):
    done = subprocess.run([BINARY, *arguments], env=local.environment, cwd=local.folder, capture_output=True, text=True)
    assert done.returncode == status, done
    return done


def features(local, *arguments):
    return [json.loads(line) for line in local.run(*arguments).splitlines()]


def on_terminal(local, *arguments):
    screen, terminal = pty.openpty()
    with subprocess.Popen([BINARY, *arguments], env=local.environment, stdout=terminal, stderr=terminal):
        os.close(terminal)
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as reader:
            while piece := reader.read(4096):
                shown += piece
    return shown.decode().splitlines()


def test_a_terminal_gets_a_table_and_a_pipe_what_it_always_got(local):
    header, row = on_terminal(local, "query", "customers", "--where", "Number = 2", "--properties", "Name")
    assert (header.split(), row.split()) == (
        ["_id", "Name", "longitude", "latitude"],
        "2 River Café 7.4521 46.9402".split(),
    )
    assert on_terminal(local, "join", "customers", "districts")[0].split() == ["_id", "left_id", "right_id"]
    assert "1\t1" in local.run("join", "customers", "districts").splitlines()

    (local.folder / "many.csv").write_text("name,lon,lat\n" + "\x1b[2Jx,1,2\n" * 150)
    local.run("load", "many", "many.csv")
    shown = on_terminal(local, "query", "many")
    assert len(shown) == 102 and "100 of 150 features" in shown[-1] and "\x1b" not in "".join(shown)
    assert len(on_terminal(local, "query", "many", "--limit", "120")) == 121
    assert "the first 100 rows" in on_terminal(local, "join", "many", "many")[-1]
    assert len(features(local, "join", "many", "many", "--left-properties", "name")) == 150 * 150


def test_a_join_gives_properties_distances_and_counts(local):
    shapes = {
        name: {own["id"]: shapely.geometry.shape(own["geometry"]) for own in features(local, "query", name)}
        for name in ("swiss", "swiss_districts")
    }
    for left, right in [("swiss", "swiss_districts"), ("swiss_districts", "swiss_districts")]:
        pairs = [
            own["properties"] | own
            for own in features(local, "join", left, right, "--distance", "6km", "--with-distance")
        ]
        every = {(a, b): one.distance(other) for a, one in shapes[left].items() for b, other in shapes[right].items()}
        found = {(own["left_id"], own["right_id"]): own["distance"] for own in pairs}
        assert found == pytest.approx({pair: far for pair, far in every.items() if far <= 6000}, abs=1e-6)

    flags = ["--left-properties", "Name,Since", "--right-properties", "*", "--left-where", "Number = 4"]
    [pair] = features(local, "join", "customers", "districts", *flags)
    assert pair["properties"] == {
        "left_id": 4,
        "Name": "Hill Hotel",
        "Since": "2022-02-14",
        "right_id": 2,
        "name": "South",
    }
    assert pair["geometry"]["coordinates"] == [7.4437, 46.9178]
    both = ["--left-properties", "name", "--right-properties", "name"]
    assert {"left_name", "right_name"} < set(features(local, "join", "districts", "districts", *both)[0]["properties"])

    counted = features(local, "join", "districts", "customers", "--count-by-left", "--format", "geojsonl")
    counts = {own["properties"]["name"]: own["properties"]["count"] for own in counted}
    assert counts == {"Centre": 4, "South": 2, "West": 1, "North": 0}
    assert {own["geometry"]["type"] for own in counted} == {"Polygon"}


def test_distances_take_units_and_coordinates_take_a_crs(local):
    def ids(*arguments):
        return sorted(local.run("query", *arguments, "--format", "ids").split())

    near = ["--near", "7.44,46.95", "--radius"]
    assert ids("customers", *near, "2km") == ids("customers", *near, "1.25mi") == ids("customers", *near, "2000")
    assert ids("swiss", *near, "2km", "--query-crs", "4326") == ["1", "2", "3"]
    assert ids("swiss", "--bbox", "7.42,46.88,7.52,46.93", "--query-crs", "4326") == ["4", "7"]
    corners = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform_bounds(7.42, 46.88, 7.52, 46.93)
    for name in ("customers", "swiss"):
        assert ids(name, "--bbox", ",".join(map(str, corners)), "--query-crs", "3857") == ["4", "7"]

    (local.folder / "feet.csv").write_text("x,y\n1000000,200000\n1003280,200000\n1003282,200000\n")
    local.run("load", "feet", "feet.csv", "--crs", "2263")
    assert len(ids("feet", "--near", "1000000,200000", "--radius", "1km")) == 2


@pytest.mark.parametrize(
    ("collection", "bbox", "notice"),
    [
        ("customers", "37,-123,38,-122", "latitude -123"),
        ("customers", "46,7,47,8", "swapped"),
        ("customers", "2600000,1100000,2700000,1200000", "--query-crs"),
        ("swiss", "7,46,8,47", "--query-crs EPSG:4326"),
        ("customers", "0,0,1,1", ""),
    ],
)
def test_a_box_that_looks_wrong_gets_a_notice(local, collection, bbox, notice):
    done = run(local, "query", collection, "--bbox", bbox, "--count")
    assert done.stdout == "0\n" and notice in done.stderr and bool(done.stderr) == bool(notice)


def test_a_box_that_looks_wrong_gets_a_notice_when_it_is_watched(local):
    local.run("create", "watched")
    local.run("alter", "watched", "--keep-changes", "1h")
    done = run(local, "watch", "watched", "--until-now", "--bbox", "2600000,1100000,2700000,1200000")
    assert "is not in degrees" in done.stderr and "--query-crs" not in done.stderr
    assert run(local, "watch", "watched", "--until-now", "--bbox", "7,46,8,47").stderr == ""


def test_a_dry_run_counts_and_changes_nothing(local):
    before = sorted(local.run("query", "customers").splitlines())
    for command, count in [
        (["drop", "customers"], 8),
        (["delete", "customers", "--where", "Postcode = 3011"], 2),
        (["delete", "customers", "1", "1", "99"], 1),
        (["update", "customers", "--bbox", "7.42,46.88,7.52,46.93", "--set", "Name=x"], 2),
    ]:
        assert json.loads(local.run(*command, "--dry-run", "--json")) == {"dry_run": True, "features": count}
    assert sorted(local.run("query", "customers").splitlines()) == before


def test_a_mistake_is_told_its_next_step(local):
    def error(*arguments):
        return run(local, *arguments, status=1).stderr

    assert 'did you mean "customers"?' in error("query", "custmers") + error("collections", "custmers")
    assert "did you mean" not in error("query", "roads") + error("query", "customers", "--where", "Longitude > 7")
    assert "single quotes: 'Rossi'" in error("query", "customers", "--where", 'Name = "Rossi"')
    http = local.console.split("/")[2]
    assert "HTTP port" in error("status", "--cluster", http)
    with pytest.raises(meander.Invalid, match="HTTP port"):
        meander.connect(http, token=local.token).collections()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{unused.getsockname()[1]}"
        assert "`meander local`" in error("status", "--cluster", nowhere)
        with pytest.raises(meander.Unavailable, match="`meander local`"):
            meander.connect(nowhere).collections()


def test_python_takes_the_address_that_the_command_line_takes(local, monkeypatch):
    monkeypatch.setenv("MEANDER_CLUSTER", local.coordinator)
    with meander.connect(token=local.token) as cluster:
        assert cluster.get("customers", 2).to_arrow()["Name"].to_pylist() == ["River Café"]
    assert meander.__version__ == local.run("--version").split()[-1]
