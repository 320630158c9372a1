"""Versions, conditional writes, updates and alterations, from Python and by OGC API."""

import datetime
import json
import urllib.error
import urllib.request

import geopandas
import meander
import pandas
import pytest
import shapely
from web import OPENER, Web, point


def stops(ids, riders=1):
    columns = {"name": [f"stop {id}" for id in ids], "riders": riders, "since": datetime.date(2020, 1, 1)}
    shapes = shapely.points([[id, id] for id in ids])
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326, index=pandas.Index(ids, name="_id"))


def test_edits_from_python(local):
    cluster = meander.connect(local.node, token=local.token)
    cluster.load("stops", stops([1, 2, 3]))
    _, loaded = cluster.get_with_versions("stops", [1, 2, 99])
    assert sorted(loaded) == ["1", "2"]

    changes = {"name": None, "since": datetime.date(2024, 2, 29)}
    place = shapely.Point(50, 5)
    updated = cluster.update("stops", [1], set=changes, add={"riders": 4}, geometry=place, if_version=loaded["1"])
    table, versions = cluster.get_with_versions("stops", [1])
    assert table.to_pylist() == [{"_id": 1, "riders": 5, "geometry": place.wkb} | changes]
    assert updated == meander.Updated(1, versions)
    for stale in [
        lambda: cluster.update("stops", [1], add={"riders": 1}, if_version=loaded["1"]),
        lambda: cluster.write("stops", stops([1]), if_version=loaded["1"]),
        lambda: cluster.delete("stops", [1], if_version=loaded["1"]),
    ]:
        with pytest.raises(meander.PreconditionFailed, match="^the precondition failed: feature 1 has changed"):
            stale()
    with pytest.raises(meander.Invalid, match="holds integer values"):
        cluster.update("stops", [1], set={"riders": "many"})
    with pytest.raises(meander.Invalid, match="exactly one id"):
        cluster.write("stops", stops([1, 2]), if_version=versions["1"])

    replaced = cluster.write("stops", stops([1], riders=7), if_version=versions["1"])
    assert replaced == meander.Written(0, 1, cluster.get_with_versions("stops", [1])[1]["1"])
    assert cluster.write("stops", stops([3, 4], riders=9), if_absent=True) == meander.Written(1, 0)
    assert cluster.delete("stops", [2], if_version=loaded["2"]) == 1
    for _ in range(2):
        assert cluster.update("stops", where="name <> 'stop 4'", add={"riders": 10}, idempotency_key="a").features == 2

    cluster.alter("stops", rename="halts", rename_fields={"riders": "people"}, drop_fields="name", time="since")
    frame = cluster.query("halts").to_geopandas()
    assert list(frame.columns) == ["people", "since", "geometry"]
    assert frame["people"].to_dict() == {1: 17, 3: 11, 4: 9}
    assert [index["property"] for index in cluster.indexes("halts")] == ["since"]


def send(web, method, path, body=None, **headers):
    headers = {"Authorization": f"Bearer {web.local.token}", "Content-Type": "application/geo+json"} | {
        name.replace("_", "-"): value for name, value in headers.items()
    }
    url = path if "://" in path else web.url + path
    request = urllib.request.Request(url, body and json.dumps(body).encode(), headers, method=method)
    try:
        with OPENER.open(request) as answer:
            return answer.status, answer.headers
    except urllib.error.HTTPError as error:
        return error.code, error.headers


def test_ogc_api_writes_only_when_told_to_and_never_for_a_web_page(local):
    web, items = Web(local), "/collections/trees/items"
    oak = {"kind": "oak", "height": 2.5, "tags": {"old": True, "by": "a"}}
    web.load("trees", [{"id": 1, "geometry": point(2600000, 1200000), "properties": oak}], "--crs", "EPSG:2056")
    elm = {"type": "Feature", "geometry": point(7.5, 47), "properties": {"kind": "elm", "height": 3}}
    assert send(web, "POST", items, elm)[0] == 405
    assert "POST" not in send(web, "OPTIONS", items)[1]["Allow"]

    local.run("config", "set", "http.writes", "true")
    local.run("config", "set", "http.cors", "*")
    assert "POST" in send(web, "OPTIONS", items)[1]["Allow"]
    assert any("features-4" in name for name in web.get("/conformance")["conformsTo"])
    assert "patch" in web.get("/api")["paths"][items + "/{featureId}"]
    assert send(web, "POST", items, elm, Origin="https://elsewhere.example")[0] == 403
    assert send(web, "POST", items, elm, Content_Type="text/plain")[0] == 400
    assert send(web, "POST", items, elm, Authorization="")[0] == 401
    assert send(web, "POST", items, elm | {"id": 1})[0] == 409
    assert len(web.ids("trees")) == 1

    status, headers = send(web, "POST", items, elm)
    made, tag = headers["Location"], headers["ETag"]
    assert (status, send(web, "GET", made)[1]["ETag"]) == (201, tag)
    assert web.get(made)["geometry"]["coordinates"] == pytest.approx([7.5, 47], abs=1e-7)
    assert web.query("trees", "--where", "kind = 'elm'")[0]["geometry"]["coordinates"][0] > 2_500_000

    status, headers = send(web, "PUT", made, elm | {"properties": {"kind": "ash"}}, If_Match=tag)
    assert (status, web.get(made)["properties"]) == (204, {"kind": "ash", "height": None, "tags": None})
    for method, body in [("PUT", elm), ("PATCH", {"properties": {"kind": "yew"}}), ("DELETE", None)]:
        assert send(web, method, made, body, If_Match=tag)[0] == 412
        assert send(web, method, items + "/404", body)[0] == 404
    assert send(web, "DELETE", made, If_Match=f'"other", {headers["ETag"]}')[0] == 204

    patch = {"properties": {"height": 4, "tags": {"old": None, "new": 1}}}
    assert send(web, "PATCH", items + "/1", patch, Content_Type="application/merge-patch+json")[0] == 204
    assert send(web, "PATCH", items + "/1", {"properties": {"kind": "fir", "height": "tall"}})[0] == 400
    [tree] = web.query("trees")
    assert tree["properties"] == {"kind": "oak", "height": 4.0, "tags": {"by": "a", "new": 1}}
    assert tree["geometry"]["coordinates"] == [2600000, 1200000]
