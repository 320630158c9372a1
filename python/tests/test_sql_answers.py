"""Sends the statements in sql/*.sql to Meander and to a real PostGIS, which hold the same data, and compares the
columns' names and types, every value, and the number of rows written.

A comment in a statement can say:

    -- fails: TEXT     both refuse it, and Meander's error has this text
    -- any vertices    geometries need only cover the same points
    -- within 1e-6     numbers may differ by this share, and not only by 1e-9
"""

import os
import re
from pathlib import Path

import geopandas
import meander
import pandas
import psycopg
import pytest
from conftest import ROOT
from postgis import KINDS, PostGIS, is_same, kind_of, plain

DATA = ROOT.parent / "shared" / "data" / "real"
FILES = sorted((Path(__file__).parent / "sql").glob("*.sql"))


def statements(path):
    return [own.strip() for own in re.split(r";$", path.read_text(), flags=re.M) if own.strip()]


def frames():
    cities = pandas.read_csv(DATA / "geonames_cities500.csv.gz", keep_default_na=False, index_col="geonameid")
    points = geopandas.points_from_xy(cities.longitude, cities.latitude, crs=4326)
    cities = cities[["name", "countrycode", "population", "timezone"]].rename(columns={"countrycode": "country"})
    yield "cities", geopandas.GeoDataFrame(cities, geometry=points)

    counties = geopandas.read_file(DATA / "us_counties_2016_500k.shp.zip").rename(columns=str.lower)
    yield "counties", counties.set_index("geoid")[["name", "statefp", "aland", "awater", "geometry"]].set_crs(4326)

    countries = geopandas.read_file(f"/vsigzip/{DATA}/ne_50m_admin_0_countries.geojson.gz").rename(columns=str.lower)
    yield "countries", countries[["name", "iso_a2", "continent", "pop_est", "geometry"]]

    roads = geopandas.read_parquet(DATA / "osm_roads.parquet").set_crs(4326, allow_override=True)
    yield "roads", roads[["name", "highway", "region", "geometry"]].iloc[::4]

    buildings = geopandas.read_file(f"/vsigzip/{DATA}/osm_buildings.fgb.gz").to_crs(3857)
    yield "buildings", buildings[["name", "building", "region", "geometry"]]


@pytest.fixture(scope="module")
def both(local):
    if not DATA.exists():
        assert "CI" not in os.environ, "CI lacks the shared data"
        pytest.skip("it needs the shared data")
    postgis = PostGIS()
    try:
        with meander.connect(local.node, token=local.token) as cluster:
            for name, frame in frames():
                cluster.load(name, frame)
                postgis.load(name, frame)
            cluster.add_index("cities", "country")
            yield cluster, postgis
    finally:
        postgis.stop()


def difference(cluster, postgis, statement):
    failure = re.search(r"-- fails: (.*)", statement)
    try:
        names, types, expected, count = postgis.run(statement)
    except psycopg.Error as error:
        if not failure:
            return f"PostGIS refuses it: {error}"
    else:
        if failure:
            return "PostGIS takes it"
    try:
        result = cluster.sql(statement)
    except meander.Error as error:
        return None if failure and failure[1] in str(error) else f"Meander refuses it: {error}"
    if failure:
        return "Meander takes it"

    table = result.to_arrow()
    kinds = [kind_of(field) for field in table.schema]
    if table.column_names != names:
        return f"the columns are {table.column_names}, not {names}"
    for kind, own in zip(kinds, types, strict=True):
        if not kind.startswith(tuple(KINDS.get(own, ["list" if own.startswith("_") else "string"]))):
            return f"the types are {kinds}, not {types}"
    if result.count != count:
        return f"it has {result.count} rows, not {count}"
    columns = [[plain(value, kind) for value in own.to_pylist()] for own, kind in zip(table, kinds, strict=True)]
    rows = [list(row) for row in zip(*columns, strict=True)]
    if not re.search(r"ORDER BY[^)]*(\(.*\)[^)]*)?$", statement):
        rows, expected = (sorted(own, key=lambda row: [str(value)[:40] for value in row]) for own in (rows, expected))
    tolerance = float(own[1]) if (own := re.search(r"-- within (\S+)", statement)) else 1e-9
    for number, pair in enumerate(zip(rows, expected, strict=True)):
        for name, ours, theirs in zip(names, *pair, strict=True):
            if not is_same(ours, theirs, tolerance, "-- any vertices" not in statement):
                return f"{name} in row {number} is {str(ours)[:300]}, not {str(theirs)[:300]}"
    return None


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_statements_give_the_answers_of_postgis(both, path):
    found = [f"{own}\n  => {why}" for own in statements(path) if (why := difference(*both, own))]
    if found:
        pytest.fail("\n\n".join(found), pytrace=False)


def test_there_are_hundreds_of_statements():
    assert sum(len(statements(path)) for path in FILES) >= 300
