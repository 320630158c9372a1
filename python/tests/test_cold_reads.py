"""A read that meets a page outside the page cache goes on from another thread, and gives the same answer."""

import os
import random

import geopandas
import meander
import numpy
import pytest
import shapely
from conftest import Local

COUNT = 200_000


@pytest.fixture
def local(tmp_path):
    started = Local(tmp_path, TMPDIR=str(tmp_path))
    yield started
    started.stop()


def evict_some(folder, chance):
    for file in folder.glob("**/runs/*"):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), chance.randrange(file.stat().st_size), 0, os.POSIX_FADV_DONTNEED)


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system cannot drop a file from its cache")
def test_answers_do_not_depend_on_what_is_cached(local):
    chance, (x, y) = random.Random(1), numpy.random.default_rng(1).uniform(0, 1000, (2, COUNT))
    cluster = meander.connect(local.node, token=local.token)
    cluster.load("posts", geopandas.GeoDataFrame({"x": x}, geometry=shapely.points(x, y), crs=3857).rename_axis("_id"))
    local.run("balance", "wait")
    assert list(local.folder.glob("**/runs/*"))

    def ids(answer):
        evict_some(local.folder, chance)
        table = answer.to_arrow()
        found = table["_id"].to_pylist()
        assert table["x"].to_pylist() == list(x[found])
        return found

    for _ in range(25):
        west, south, side = chance.uniform(0, 900), chance.uniform(0, 900), chance.choice([10, 100, 600])
        inside = (west <= x) & (x <= west + side) & (south <= y) & (y <= south + side)
        window = cluster.query("posts", bbox=(west, south, west + side, south + side))
        assert sorted(ids(window)) == list(numpy.flatnonzero(inside))
        nearest = numpy.argsort(numpy.hypot(x - west, y - south))[:5]
        assert ids(cluster.nearest("posts", (west, south), k=5)) == list(nearest)
        wanted = chance.randrange(COUNT)
        assert ids(cluster.get("posts", [wanted])) == [wanted]
    assert "damaged" not in local.run("status")
