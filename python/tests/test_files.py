"""GDAL judges spreadsheets, GeoPackages, Shapefiles, KML and GPX, in both directions."""

import json
import random
import subprocess
import zipfile

import pyproj
import pytest
import shapely
from conftest import BINARY
from test_docs import require

PROPERTIES = [
    {
        "name": "Zürich 東京",
        "code": "007",
        "n": 2**40,
        "share": 2 / 7,
        "day": "2026-01-31",
        "at": "2026-01-31T08:05:09",
    },
    {
        "name": '=1+1, "<b>"\n& more',
        "code": "12",
        "n": -3,
        "share": -1.5e-7,
        "day": "1999-12-01",
        "at": "2001-02-03T23:59:59",
    },
    {"name": "plain", "code": "5", "n": None, "share": None, "day": None, "at": None},
]
ORIGIN = {"type": "Point", "coordinates": [0, 0]}
HOLED = "(0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 1 2, 2 2, 1 1)"
SHAPES = {
    "points": ["POINT (7.123456789012 46.5)", "POINT (-179.5 -33.25)", None],
    "heights": ["POINT Z (1 2 3)", "POINT Z (4 5 -6)", "POINT Z (7 8 9)"],
    "lines": ["LINESTRING Z (0 0 1, 1 1 2)", "MULTILINESTRING Z ((0 0 1, 1 1 2), (2 2 0, 3 4 0))", None],
    "areas": [f"POLYGON ({HOLED})", f"MULTIPOLYGON (({HOLED}), ((5 5, 6 5, 6 6, 5 5)))", None],
    "mixed": ["MULTIPOINT (1 2, 3 4)", "LINESTRING (0 0, 1 1)", f"POLYGON ({HOLED})"],
}


def tidy(geometry):
    return geometry and shapely.normalize(shapely.from_geojson(json.dumps(geometry))).wkt


def lines(text):
    return [json.loads(line) for line in text.replace("\x1e", "").splitlines()]


def gdal(local, *arguments):
    require("ogr2ogr")
    return subprocess.run(arguments, cwd=local.folder, check=True, capture_output=True, text=True).stdout


def read_by_gdal(local, path, *options):
    digits = ["-lco", "SIGNIFICANT_FIGURES=17", "-lco", "COORDINATE_PRECISION=15"]
    # Otherwise it takes a sheet's first row for data whenever the second has only text.
    options += ("--config", "OGR_XLSX_HEADERS", "FORCE")
    return lines(gdal(local, "ogr2ogr", "-f", "GeoJSONSeq", "/vsistdout/", path, *options, *digits))


def refusal(local, *arguments):
    done = subprocess.run([BINARY, *arguments], env=local.environment, cwd=local.folder, capture_output=True, text=True)
    assert done.returncode == 1, done
    return done.stderr


def load(local, name):
    features = [
        {
            "type": "Feature",
            "id": f"f{at}",
            "properties": properties,
            "geometry": wkt and shapely.from_wkt(wkt).__geo_interface__,
        }
        for at, (properties, wkt) in enumerate(zip(PROPERTIES, SHAPES[name], strict=True))
    ]
    (local.folder / f"{name}.geojsonl").write_text("\n".join(map(json.dumps, features)))
    local.run("load", name, f"{name}.geojsonl", "--replace")
    return features


def typed(properties):
    return {name: (type(value), value) for name, value in properties.items() if value is not None}


def loaded(local, path, *flags):
    local.run("load", "read", path, "--replace", "--no-id", *flags)
    return lines(local.run("query", "read"))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("format", ["gpkg", "shp.zip", "xlsx", "csv-xy", "csv-excel"])
def test_gdal_reads_an_export_with_the_same_values(local, name, format):
    features, is_csv = load(local, name), format.startswith("csv")
    path = f"{name}.{'csv' if is_csv else format}"
    local.run("query", name, "--format", format, "--output", path)
    options = ["-oo", "AUTODETECT_TYPE=YES", "-oo", "QUOTED_FIELDS_AS_STRING=YES", "-oo", "EMPTY_STRING_AS_NULL=YES"]
    layers = [[f"mixed_{own}"] for own in ("points", "lines", "polygons")] if path == "mixed.shp.zip" else [[]]
    read = [own for layer in layers for own in read_by_gdal(local, path, *layer, *(options if is_csv else []))]
    by_id = {own["properties"].pop("_id"): own for own in read}
    assert len(read) == len(features)
    for feature in features:
        own, expected = by_id[feature["id"]], dict(feature["properties"])
        found, geometry = own["properties"], tidy(own["geometry"])
        if wkt := found.pop("WKT", None):
            geometry = shapely.normalize(shapely.from_wkt(wkt)).wkt
        if position := [at for axis in ("longitude", "latitude", "z") if (at := found.pop(axis, None)) is not None]:
            geometry = shapely.Point(position).wkt
        if is_csv and expected["name"].startswith("="):
            expected["name"] = f"'{expected['name']}"
        if format == "csv-excel" and expected["at"]:
            expected["at"] = expected["at"].replace("T", " ")
        assert (typed(found), geometry) == (typed(expected), tidy(feature["geometry"]))


@pytest.mark.parametrize("format", ["gpkg", "shp.zip", "xlsx", "csv"])
def test_gdal_reads_booleans_and_json_in_an_export(local, format):
    rows = {"a": (True, {"k": [1, "é"]}), "b": (False, [])}
    features = [
        {"type": "Feature", "id": id, "properties": {"open": flag, "tags": tags}, "geometry": ORIGIN}
        for id, (flag, tags) in rows.items()
    ]
    (local.folder / "flags.geojsonl").write_text("\n".join(map(json.dumps, features)))
    local.run("load", "flags", "flags.geojsonl", "--replace")
    local.run("query", "flags", "--output", f"flags.{format}")
    options = ["-oo", "AUTODETECT_TYPE=YES"] if format == "csv" else []
    read = [own["properties"] for own in read_by_gdal(local, f"flags.{format}", *options)]
    for own in read:
        if format == "shp.zip":
            # GDAL 3.6 gives a dBASE logical as its letter.
            own["open"] = {"T": True, "F": False}.get(own["open"], own["open"])
        if format == "csv":
            own["tags"] = json.loads(own["tags"])
    assert {own["_id"]: (own["open"], own["tags"]) for own in read} == rows
    assert {type(own["open"]) for own in read} == {bool}


def test_gdal_searches_a_geopackage_by_its_index_also_after_edits(local):
    def sql(statement):
        return gdal(local, "ogrinfo", "-q", "indexed.gpkg", "-sql", statement)

    def found(*box):
        return sorted(own["properties"]["code"] for own in read_by_gdal(local, "indexed.gpkg", "-spat", *map(str, box)))

    def place(code, x, y):
        sql(f"UPDATE areas SET geom = AsGPB(ST_GeomFromText('POINT ({x} {y})', 4326)) WHERE code = '{code}'")

    load(local, "areas")
    local.run("query", "areas", "--output", "indexed.gpkg")
    assert "= 1" in sql("SELECT HasSpatialIndex('areas', 'geom')")
    assert (found(3, 3, 4, 4), found(5, 5, 6, 6), found(7, 7, 9, 9)) == (["007", "12"], ["12"], [])
    place("007", 8, 8)
    place("5", 8.5, 8.5)
    sql("UPDATE areas SET fid = 100 WHERE code = '12'")
    assert (found(3, 3, 4, 4), found(7, 7, 9, 9)) == (["12"], ["007", "5"])
    sql("UPDATE areas SET geom = NULL WHERE code = '007'")
    sql("DELETE FROM areas WHERE code = '5'")
    sql("INSERT INTO areas (geom, code) SELECT geom, 'copy' FROM areas WHERE code = '12'")
    assert found(0, 0, 9, 9) == ["12", "copy"]
    assert "= 2" in sql("SELECT count(*) FROM rtree_areas_geom")


@pytest.mark.parametrize("name", ["points", "areas"])
@pytest.mark.parametrize("extension", ["gpkg", "xlsx"])
def test_an_export_loads_back_with_its_ids(local, name, extension):
    def plain(features):
        return {own["id"]: (typed(own["properties"]), tidy(own["geometry"])) for own in features}

    features = load(local, name)
    local.run("query", name, "--output", f"again.{extension}")
    assert plain(loaded(local, f"again.{extension}")) == plain(features)


@pytest.mark.parametrize(
    "code", [4326, 4258, 3857, 27700, 32632, 2056, 2154, 3035, 5070, 2263, 3031, 28992, 5514, 2053]
)
@pytest.mark.parametrize("extension", ["gpkg", "shp.zip"])
def test_gdal_finds_the_crs_of_an_export(local, code, extension):
    crs = pyproj.CRS(code)
    west, south, east, north = crs.area_of_use.bounds
    degrees = [(west + east) / 2 + 0.1, (south + north) / 2 + 0.1]
    place = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*degrees)
    (local.folder / "place.csv").write_text(f"x,y\n{place[0]},{place[1]}\n")
    local.run("load", f"in{code}", "place.csv", "--crs", str(code), "--replace")
    local.run("query", f"in{code}", "--output", f"place.{extension}")
    [feature] = read_by_gdal(local, f"place.{extension}")
    assert feature["geometry"]["coordinates"] == pytest.approx(degrees, abs=1e-4)
    assert f'ID["EPSG",{code}]]' in gdal(local, "ogrinfo", "-al", "-so", f"place.{extension}")


def test_a_workbook_that_gdal_wrote_is_read_as_gdal_reads_it(local):
    load(local, "heights")
    sql = "SELECT name, code, n, share, day, at, ST_X(geometry) AS lon, ST_Y(geometry) AS lat FROM heights"
    gdal(local, "ogr2ogr", "by-gdal.xlsx", "heights.geojsonl", "-dialect", "sqlite", "-sql", sql)
    ours = {own["properties"]["code"]: own for own in loaded(local, "by-gdal.xlsx")}
    theirs = [own["properties"] for own in read_by_gdal(local, "by-gdal.xlsx")]
    assert len(ours) == len(theirs) == 3
    for row in theirs:
        assert ours[row["code"]]["geometry"]["coordinates"] == [row.pop("lon"), row.pop("lat")]
        assert typed(ours[row["code"]]["properties"]) == typed(row)


@pytest.mark.parametrize("name", ["heights", "lines", "areas", "mixed"])
@pytest.mark.parametrize(("driver", "extension"), [("KML", "kml"), ("LIBKML", "kml"), ("LIBKML", "kmz")])
def test_kml_that_gdal_wrote_is_read_as_gdal_reads_it(local, name, driver, extension):
    load(local, name)
    path = f"{name}-{driver}.{extension}"
    gdal(local, "ogr2ogr", "-f", driver, path, f"{name}.geojsonl", "-select", "name,code,share")
    ours, theirs = {own["properties"]["code"]: own for own in loaded(local, path)}, read_by_gdal(local, path)
    assert len(ours) == len(theirs) == 3
    for feature in theirs:
        own, row = ours[feature["properties"]["code"]], feature["properties"]
        own["properties"].pop("id", None)
        assert typed(own["properties"]) == typed({"name": row["Name"], "code": row["code"], "share": row.get("share")})
        assert tidy(own["geometry"]) == tidy(feature["geometry"])


@pytest.mark.parametrize("layer", ["waypoints", "routes", "tracks", "route_points", "track_points"])
def test_gpx_that_gdal_wrote_is_read_as_gdal_reads_it(local, layer):
    wkt = {"w": "POINT Z (7.5 46.25 540.5)", "r": "LINESTRING Z (1 2 3, 4 5 6)", "t": SHAPES["lines"][1]}[layer[0]]
    (local.folder / "trip.csv").write_text(f'name,desc,WKT\n007,"a <b> & c","{wkt}"\n')
    kind = ["-nlt", f"{wkt.split()[0]}25D", "-select", "name,desc"]
    gdal(local, "ogr2ogr", f"{layer}.gpx", "trip.csv", *kind)

    def plain(features):
        rows = [(tidy(own["geometry"]), str(sorted(typed(own["properties"]).items()))) for own in features]
        return sorted(rows)

    ours = loaded(local, f"{layer}.gpx", *(["--layer", layer] if "_" in layer else []))
    assert ours and plain(ours) == plain(read_by_gdal(local, f"{layer}.gpx", layer))


def write_workbook(path, sheets, date1904=0):
    """A cell is text, a number, or a number and the id of its format. A sheet's rows are keyed by their numbers."""

    def cell(value, place):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        number, style = value if isinstance(value, tuple) else (value, 0)
        return f'<c r="{place}" s="{style}"><v>{number}</v></c>'

    space = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    with zipfile.ZipFile(path, "w") as archive:
        for at, rows in enumerate(sheets.values()):
            cells = {row: [cell(own, f"{chr(66 + at)}{row}") for at, own in enumerate(rows[row])] for row in rows}
            data = "".join(f'<row r="{row}">{"".join(cells[row])}</row>' for row in rows)
            archive.writestr(f"xl/worksheets/s{at}.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>")
        listed = "".join(f'<sheet name="{name}" r:id="r{at}"/>' for at, name in enumerate(sheets))
        book = f'<workbookPr date1904="{date1904}"/><sheets>{listed}</sheets>'
        archive.writestr("xl/workbook.xml", f'<workbook xmlns:r="{space}">{book}</workbook>')
        link = f'<Relationship Id="r{{0}}" Type="{space}/worksheet" Target="worksheets/s{{0}}.xml"/>'
        links = "".join(map(link.format, range(len(sheets))))
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        root = f'<Relationship Id="r" Type="{space}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{root}</Relationships>")
        formats = '<xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="21"/>'
        archive.writestr("xl/styles.xml", f"<styleSheet><cellXfs>{formats}</cellXfs></styleSheet>")


def test_a_sheet_is_read_as_people_save_it(local):
    rows = {
        1: ["Our shops, with latitude and longitude"],
        3: ["Address", "Zip", "Opened", "Closed", "Opens", "Sales", "Latitude", "Longitude"],
        4: ["1 High St\nBern", "3011", (46053, 1), 46054, (0.375, 2), 1.234, "46,95", "7,44"],
        6: ["Low St", "1200", (36526, 1), 36527, (0.5, 2), 1000, 46.2, 6.14],
    }
    write_workbook(local.folder / "shops.xlsx", {"Shops": rows, "Empty": {}})
    found = {own["properties"]["Zip"]: own for own in loaded(local, "shops.xlsx", "--type", "Closed=date")}
    assert found["3011"]["geometry"]["coordinates"] == [7.44, 46.95] and len(found) == 2
    days = {"Opened": "2026-01-31", "Closed": "2026-02-01", "Opens": "09:00:00"}
    assert found["3011"]["properties"] == {"Address": "1 High St\nBern", "Zip": "3011", "Sales": 1.234, **days}

    write_workbook(local.folder / "notes.xlsx", {"Notes": {1: ["a note"]}, "Shops": rows}, date1904=1)
    assert "2030-02-01" in [own["properties"]["Opened"] for own in loaded(local, "notes.xlsx")]
    write_workbook(local.folder / "two.xlsx", {"Old": rows, "Shops": rows})
    assert 'several layers: "Old", "Shops"' in refusal(local, "load", "two", "two.xlsx")
    assert len(loaded(local, "two.xlsx", "--layer", "shops")) == 2

    rows[4][5] = "1,234"
    write_workbook(local.folder / "comma.xlsx", {"Shops": rows})
    assert sorted(own["properties"]["Sales"] for own in loaded(local, "comma.xlsx")) == ["1,234", "1000"]

    rows[6][6] = "north"
    write_workbook(local.folder / "bad.xlsx", {"Shops": rows})
    assert "bad.xlsx row 6" in refusal(local, "load", "bad", "bad.xlsx")


def test_kml_is_read_as_people_save_it(local):
    text = """<?xml version="1.0" encoding="ISO-8859-1"?>
    <kml xmlns:gx="x"><Document><name>Map</name>
    <Folder><name>Cafés</name><Placemark><name>Tom &amp; Co</name><description><![CDATA[<b>bon</b>]]></description>
      <ExtendedData><Data name="seats"><value>12</value></Data></ExtendedData>
      <Point><coordinates> 7.44, 46.95, 0 </coordinates></Point></Placemark></Folder>
    <Folder><name>Walks</name><Placemark><gx:Track><when>2026-01-31T08:00:00Z</when><when>2026-01-31T09:00:00Z</when>
      <gx:coord>7 46 500</gx:coord><gx:coord>8 47 600</gx:coord></gx:Track></Placemark></Folder></Document></kml>"""
    (local.folder / "map.kml").write_bytes(text.encode("latin-1"))
    found = {
        own["properties"].pop("folder"): (own["properties"], tidy(own["geometry"])) for own in loaded(local, "map.kml")
    }
    assert found == {
        "Cafés": ({"name": "Tom & Co", "description": "<b>bon</b>", "seats": "12"}, "POINT Z (7.44 46.95 0)"),
        "Walks": (
            {"begin": "2026-01-31T08:00:00Z", "end": "2026-01-31T09:00:00Z"},
            "LINESTRING Z (7 46 500, 8 47 600)",
        ),
    }
    assert len(loaded(local, "map.kml", "--layer", "walks")) == 1
    (local.folder / "cut.kml").write_text(text[:-60])
    assert "damaged or incomplete" in refusal(local, "load", "cut", "cut.kml", "--skip-bad")


@pytest.mark.parametrize("extension", ["xlsx", "kmz", "gpx"])
def test_damaged_xml_is_read_or_refused_and_never_crashes(local, extension):
    (local.folder / "sound.csv").write_text('name,WKT\na,"LINESTRING (1 2, 3 4)"\n')
    local.run("load", "sound", "sound.csv", "--replace")
    sound, damaged = local.folder / f"sound.{extension}", local.folder / f"damaged.{extension}"
    if extension == "xlsx":
        local.run("query", "sound", "--output", sound)
    else:
        gdal(local, "ogr2ogr", sound, "sound.csv", "-select", "name", "-nlt", "LINESTRING")
    chance = random.Random(1)

    def damage(content):
        at = chance.randrange(len(content))
        return content[:at] + chance.choice([b"", b"9999999999", b"<", b"-", b"\xff", b"&"]) + content[at + 1 :]

    for _ in range(60):
        if extension == "gpx":
            damaged.write_bytes(damage(sound.read_bytes()))
        else:
            with zipfile.ZipFile(sound) as parts, zipfile.ZipFile(damaged, "w") as out:
                for name in parts.namelist():
                    is_hit = "sheet1" in name or "layers/" in name or chance.random() < 0.1
                    out.writestr(name, damage(parts.read(name)) if is_hit and parts.read(name) else parts.read(name))
        done = subprocess.run([BINARY, "plan", damaged], capture_output=True, text=True, timeout=60)
        assert done.returncode in (0, 1) and "panicked" not in done.stderr, done.stderr
