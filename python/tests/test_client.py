"""The package, and Arrow Flight beneath it."""

import datetime
import json
import os
import sys

import duckdb
import geopandas
import meander
import numpy
import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from pyarrow import flight

COUNT = 60_000


@pytest.fixture(scope="module")
def cluster(local):
    with meander.connect(["127.0.0.1:1", local.node], token=local.token) as connected:
        x, y = numpy.random.default_rng(1).uniform(-80, 80, (2, COUNT))
        columns = {"x": x, "y": y, "kind": numpy.arange(COUNT) % 7}
        connected.load("points", geopandas.GeoDataFrame(columns, geometry=shapely.points(x, y), crs=4326))
        yield connected


def every_type(crs):
    shapes = ["POINT Z (1 2 3)", "POLYGON ((0 0, 9 0, 0 9, 0 0))", None, "MULTILINESTRING EMPTY"]
    moments = pandas.to_datetime(["2024-02-29 13:05:00.123456789", None, "1960-01-01", "2024-07-01"], format="ISO8601")
    columns = {
        "int64": [1, -2, 2**62, 0],
        "int32": numpy.array([1, 2, 3, 4], "int32"),
        "uint8": numpy.array([1, 2, 3, 255], "uint8"),
        "nullable": pandas.array([1, None, 2**60, 4], "Int64"),
        "float64": [0.1, numpy.nan, -1e300, numpy.inf],
        "float32": numpy.array([0.1, 2, 3, 4], "float32"),
        "bool": [True, False, True, False],
        "text": ["é", None, "", "2024-02-29"],
        "category": pandas.Categorical(["a", "b", "a", "b"]),
        "naive": moments,
        "zoned": moments.floor("ms").as_unit("ms").tz_localize("Europe/London"),
        "date": [datetime.date(2024, 2, 29), None, datetime.date(1, 1, 1), datetime.date(1970, 1, 1)],
        "time": [datetime.time(13, 5, 0, 7), None, datetime.time(0), datetime.time(23, 59)],
        "bytes": [b"\0\xff", None, b"", b"x"],
        "list": [[1, 2], None, [], [3]],
    }
    return geopandas.GeoDataFrame(columns, geometry=shapely.from_wkt(shapes), crs=crs)


@pytest.mark.parametrize("crs", [4326, 27700, "+proj=laea +lat_0=47 +lon_0=8 +ellps=GRS80", None])
def test_a_frame_comes_back_with_its_crs_and_types(cluster, crs):
    frame = every_type(crs)
    assert cluster.load("types", frame, replace=True) == meander.Written(4, 0)
    back = cluster.query("types").to_geopandas()
    assert back.crs == frame.crs
    assert list(back.geometry.to_wkb()) == list(frame.geometry.to_wkb())
    pandas.testing.assert_frame_equal(*(pandas.DataFrame(own.rename_axis(None)) for own in (back, frame)))


def test_writes_replace_by_id_add_without_one_and_are_reprojected(cluster):
    towns = geopandas.GeoDataFrame(
        {"code": ["01", "02"], "people": numpy.array([5, 6], "int8")},
        geometry=shapely.points([0, 1], [52, 52]),
        crs=4326,
    )
    cluster.load("towns", towns, id="code")
    edited = cluster.get("towns", ["02", "nowhere"]).to_geopandas().assign(people=70_000)
    assert cluster.write("towns", edited) == meander.Written(0, 1)
    assert cluster.write("towns", towns.to_crs(27700)) == meander.Written(2, 0)
    back = cluster.query("towns").to_geopandas()
    assert sorted(back.people) == [5, 5, 6, 70_000] and numpy.allclose(back.geometry.y, 52)
    assert cluster.delete("towns", "01") == 1
    assert cluster.delete("towns", where="people < 10") == 2
    assert cluster.collections()["towns"] == 1
    cluster.drop("towns")
    assert "towns" not in cluster.collections()


def test_the_active_geometry_is_indexed_with_its_own_crs(cluster, tmp_path):
    frame = geopandas.GeoDataFrame(geometry=[shapely.box(0, 51, 1, 52)], crs=4326)
    frame = frame.assign(centre=frame.to_crs(27700).centroid).set_geometry("centre")
    frame.to_parquet(tmp_path / "a.parquet", write_covering_bbox=True)
    for data in (frame, pyarrow.parquet.read_table(tmp_path / "a.parquet")):
        cluster.load("active", data, replace=True)
        back = cluster.query("active", bbox=frame.total_bounds).to_geopandas()
        assert back.crs.to_epsg() == 27700 and list(back.geometry) == list(frame.geometry)
        assert "bbox" not in back and shapely.from_wkb(back["geometry"].iloc[0]) == frame["geometry"].iloc[0]


@pytest.mark.parametrize(
    "shape",
    ["POINT (1 2)", "LINESTRING Z (0 0 5, 1 1 6)", "MULTIPOINT (1 2, 3 4)", "MULTIPOLYGON (((0 0, 9 0, 0 9, 0 0)))"],
)
def test_geoarrow_is_read_interleaved_separated_and_from_geoparquet(cluster, tmp_path, shape):
    frame = geopandas.GeoDataFrame({"n": [0, 1, 2]}, geometry=shapely.from_wkt([shape, None, shape]), crs=3857)
    frame.to_parquet(tmp_path / "a.parquet", geometry_encoding="geoarrow")
    tables = [pa.table(frame.to_arrow(geometry_encoding="geoarrow", interleaved=own)) for own in (True, False)]
    for table in [*tables, pyarrow.parquet.read_table(tmp_path / "a.parquet")]:
        cluster.load("native", table.slice(1), id="n", replace=True)
        back = cluster.query("native").to_geopandas()
        assert back.crs == frame.crs and list(back.geometry.to_wkb()) == list(frame.geometry.to_wkb()[1:])


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_flight_takes_compressed_batches_up_to_a_limit(cluster, local, codec):
    options = flight.FlightCallOptions(
        headers=[(b"authorization", f"Bearer {local.token}".encode())],
        write_options=pa.ipc.IpcWriteOptions(compression=codec),
    )

    def put(table):
        command = flight.FlightDescriptor.for_command(json.dumps({"collection": "packed", "mode": "replace"}))
        writer, _ = flight.connect(f"grpc://{local.node}").do_put(command, table.schema, options)
        with writer:
            writer.write_table(table)

    put(pa.table({"kind": pa.array(["a"] * 999).dictionary_encode(), "geometry": ["POINT (1 2)"] * 999}))
    with pytest.raises(pa.ArrowInvalid, match="unpacks to over 256 MiB"):
        put(pa.table({"geometry": [bytes(257 << 20)]}))
    assert cluster.count("packed", bbox=(1, 2, 1, 2), where="kind = 'a'") == 999


def test_times_keep_their_zone_or_their_lack_of_one_and_their_nanoseconds(cluster, local):
    cells = {
        "naive": ("2026-01-31 08:00:00", pa.timestamp("us")),
        "zoned": ("2026-01-31T08:00:00+01:00", pa.timestamp("us", "UTC")),
        "fine": ("2026-01-31T08:00:00.123456789", pa.timestamp("ns")),
    }
    row = ",".join(cell for cell, _ in cells.values())
    (local.folder / "times.csv").write_text(f"{','.join(cells)},clock,x,y\n{row},08:00:00.000000001,1,2\n")
    local.run("create", "written")
    for name in ("loaded", "written"):
        local.run("load", name, "times.csv")
        table = cluster.query(name).to_arrow()
        for column, (cell, arrow_type) in cells.items():
            assert table[column][0] == pa.scalar(pandas.Timestamp(cell), arrow_type)
        assert table["clock"].cast(pa.int64())[0].as_py() == 8 * 3600 * 10**9 + 1

    later = pandas.Timestamp("2026-02-01 00:00:00.000000001")
    cluster.write("loaded", pa.table({"naive": pa.array([later], pa.timestamp("ns")), "geometry": ["POINT (1 2)"]}))
    back = cluster.query("loaded").to_pandas()
    assert sorted(back.naive) == [pandas.Timestamp(cells["naive"][0]), later]
    assert list(back.clock.dropna()) == ["08:00:00.000000001"]


def test_intervals_and_infinite_dates_are_read_from_duckdb(cluster, local):
    rows = duckdb.sql(
        "SELECT INTERVAL '14 months 2 days 3.5 seconds' gap, 'infinity'::TIMESTAMP ends, 'POINT (1 2)' geometry"
    )
    rows.write_parquet(str(local.folder / "duck.parquet"))
    local.run("load", "from file", "duck.parquet")
    cluster.load("from stream", rows)
    for name in ("from file", "from stream"):
        [row] = cluster.query(name, where="ends > DATE('2026-01-01')").to_arrow().to_pylist()
        assert (row["gap"], row["ends"]) == ("P14M2DT3.5S", datetime.datetime.max)


def test_queries_match_a_scan(cluster):
    everything = cluster.query("points").to_geopandas()
    assert list(everything.index) == list(range(COUNT))
    inside = everything.cx[-10:10, 0:20]
    assert_geodataframe_equal(cluster.query("points", bbox=inside.total_bounds).to_geopandas(), inside)
    circle = shapely.Point(5, 5).buffer(9)
    expected = (everything.within(circle) & (everything.kind == 3)).sum()
    assert cluster.count("points", geometry=circle, predicate="within", where="kind = 3") == expected
    assert cluster.query("points", properties=["kind"], limit=5).to_arrow().shape == (5, 3)
    assert len(cluster.query("points", bbox=(100, 0, 101, 1)).to_geopandas()) == 0

    nearest = cluster.nearest("points", (0, 0), 5).to_geopandas()
    assert list(nearest.index) == list(numpy.hypot(everything.x, everything.y).nsmallest(5).index)
    assert nearest["distance"].is_monotonic_increasing

    cluster.load(
        "zones", geopandas.GeoDataFrame(geometry=[circle, shapely.box(100, 0, 101, 1)], index=["a", "b"], crs=4326)
    )
    pairs = cluster.join("zones", "points", predicate="contains").to_pandas()
    assert set(pairs.left) == {"a"} and set(pairs.right) == set(everything.index[everything.within(circle)])
    counts = cluster.join("zones", "points", count_by_left=True).to_pandas()
    assert dict(zip(counts.left, counts["count"], strict=True)) == {"a": len(pairs), "b": 0}


def test_mistakes_are_named_and_store_nothing(cluster, local):
    frame = geopandas.GeoDataFrame({"code": [1, 1]}, geometry=shapely.points([0, 1], [0, 0]), crs=4326)
    for kind, words, call in [
        (
            meander.NotFound,
            '^there is no collection "x"; `meander collections` lists them$',
            lambda: cluster.query("x"),
        ),
        (meander.NotFound, "no collection", lambda: cluster.write("x", frame)),
        (meander.Invalid, 'did you mean "kind"', lambda: cluster.query("points", where="knd = 1")),
        (meander.Invalid, "unknown field `box`", lambda: cluster.query("points", box=(0, 0, 1, 1))),
        (meander.Invalid, "more than once", lambda: cluster.load("x", frame, id="code")),
        (meander.Invalid, "already a collection", lambda: cluster.load("points", frame)),
        (meander.Invalid, 'no column "geometry"', lambda: cluster.load("x", pa.table({"a": [1]}))),
        (meander.Invalid, "feature", lambda: cluster.load("x", pa.table({"geometry": [b"\1\2"]}))),
        (meander.Invalid, "needs ids or a filter", lambda: cluster.delete("points")),
        (meander.Invalid, "unknown field", lambda: cluster._act("drop", {"collection": "points", "where": "x > 0"})),
        (meander.Denied, "token", lambda: meander.connect(local.node, token="guess").count("points")),
        (meander.Unavailable, "", lambda: meander.connect("127.0.0.1:1").count("points")),
    ]:
        with pytest.raises(kind, match=words or None):
            call()
    assert "x" not in cluster.collections() and cluster.count("points") == COUNT


def test_duckdb_queries_the_stream(cluster):
    answer = cluster.query("points", where="kind < 2")
    rows = (
        duckdb.from_arrow(answer).query("points", "SELECT kind, count(*) FROM points GROUP BY 1 ORDER BY 1").fetchall()
    )
    assert rows == [(0, 8572), (1, 8572)]


def test_spark_reads_in_several_tasks(cluster, local):
    from meander.spark import MeanderDataSource
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    spark = SparkSession.builder.master("local[2]").config("spark.ui.enabled", False).getOrCreate()
    try:
        spark.dataSource.register(MeanderDataSource)
        reader = spark.read.format("meander").options(nodes=local.node, token=local.token)
        points = reader.load("points")
        assert points.rdd.getNumPartitions() > 2
        assert tuple(points.selectExpr("count(*)", "count(DISTINCT _id)").first()) == (COUNT, COUNT)
        cluster.load("types", every_type(4326).drop(columns="date"), replace=True)
        first = reader.option("where", "int32 = 1").load("types").first()
        assert first.time == "13:05:00.000007" and first.naive == datetime.datetime(2024, 2, 29, 13, 5, 0, 123456)
        assert points.where("kind = 3").count() == 8571
        spark.conf.set("spark.sql.python.filterPushdown.enabled", True)
        check_pushdown(cluster, spark, local)
    finally:
        spark.stop()


def check_pushdown(cluster, spark, local):
    moments = pandas.to_datetime(["2024-01-01 00:00:00.000001500", "2024-01-01", "2025-01-01", None], format="ISO8601")
    columns = {"a b": [1.0, float("nan"), 3.0, None], "text": ["5%_'", "5x", None, "a\\b"], "at": moments}
    table = pa.table({"id": range(4)} | {name: pa.array(values) for name, values in columns.items()})
    wkb = pa.field("geometry", pa.binary(), metadata={"ARROW:extension:name": "geoarrow.wkb"})
    cluster.load("pushed", table.append_column(wkb, pa.array([shapely.Point(1, 2).wkb] * 4)), id="id")
    reader = spark.read.format("meander").options(nodes=local.node, token=local.token)
    for condition, ids in [
        ("`a b` > 2", [1, 2]),
        ("text LIKE '5\\\\%%' AND `a b` IN (1, 2) AND at = TIMESTAMP_NTZ'2024-01-01 00:00:00.000001'", [0]),
        ("text <> '5x' AND `a b` IS NULL", [3]),
    ]:
        assert sorted(row._id for row in reader.load("pushed").where(condition).collect()) == ids, condition
    narrow = reader.schema("_id long, kind long").load("points").where("kind = 3")
    assert narrow.columns == ["_id", "kind"] and narrow.count() == 8571


def test_spark_asks_for_only_its_columns_and_rows(cluster, local):
    from meander.spark import MeanderDataSource
    from pyspark.sql.datasource import EqualTo, GreaterThan
    from pyspark.sql.types import LongType, StructType

    source = MeanderDataSource({"nodes": local.node, "token": local.token, "path": "points", "where": "y < 0"})
    reader = source.reader(StructType().add("kind", LongType()))
    filters = [EqualTo(("kind",), 3), GreaterThan(("x",), 70.0), EqualTo(("geometry",), b"")]
    assert list(reader.pushFilters(filters)) == filters
    batches = [batch for part in reader.partitions() for batch in reader._nodes.read(part.value)]
    assert {tuple(batch.schema.names) for batch in batches} == {("_id", "kind")}
    assert sum(map(len, batches)) == cluster.count("points", where="y < 0 AND kind = 3 AND x > 70")


def test_indexes_orders_and_aggregates(cluster):
    moments = pandas.date_range("2024-01-01", periods=COUNT, freq="min")
    frame = cluster.query("points").to_geopandas().assign(at=moments, fare=lambda own: own.index % 1000 / 8)
    frame.loc[frame.kind == 2, "fare"] = None
    cluster.load("rides", frame, time="at")
    cluster.add_index("rides", "fare")
    assert [(own["property"], own["ready"], own["bytes"] > 0) for own in cluster.indexes("rides")] == [
        ("at", True, True),
        ("fare", True, True),
    ]
    hour = "T_DURING(at, INTERVAL('2024-01-02T00:00:00', '2024-01-02T01:00:00'))"
    plan = cluster.explain("rides", where=hour)
    assert (plan["features"], plan["indexes"]) == (59, ["at"]) and sum(own["examined"] for own in plan["nodes"]) < 100
    assert_geodataframe_equal(cluster.query("rides").to_geopandas(), frame, check_like=True)

    best = cluster.query("rides", order_by=["kind:desc", "fare"], limit=20_000).to_pandas()
    assert list(best.index) == list(
        frame.sort_values(["kind", "fare", "_id"], ascending=[False, True, True]).index[:20_000]
    )

    totals = cluster.aggregate("rides", by="kind", sum="fare", avg="fare", max=["at"], where="x > 0").to_pandas()
    groups = frame[frame.x > 0].groupby("kind")
    assert list(totals.columns) == ["kind", "count", "sum_fare", "avg_fare", "max_at"]
    assert list(totals["count"]) == list(groups.size()) and list(totals.max_at) == list(groups["at"].max())
    numpy.testing.assert_array_equal(totals.avg_fare, groups.fare.mean())

    cluster.drop_index("rides", "at")
    assert [own["property"] for own in cluster.indexes("rides")] == ["fare"]
    assert cluster.count("rides", where=hour) == 59
    with pytest.raises(meander.Invalid, match="did you mean"):
        cluster.add_index("rides", "fair")


def test_tickets_name_their_nodes_and_stay_right_when_partitions_move(cluster, local):
    options = flight.FlightCallOptions(headers=[(b"authorization", f"Bearer {local.token}".encode())])
    info = flight.connect(f"grpc://{local.node}").get_flight_info(flight.FlightDescriptor.for_path("points"), options)
    assert len({endpoint.locations[0].uri for endpoint in info.endpoints}) == 2
    local.add_node("third")
    local.run("balance", "wait")
    assert json.loads(local.run("status", "--json"))["moves"]["done"] > 0
    parts = [flight.connect(own.locations[0]).do_get(own.ticket, options).read_all() for own in info.endpoints]
    assert all(part.schema == info.schema for part in parts)
    assert sorted(pa.concat_tables(parts)["_id"].to_pylist()) == list(range(COUNT))
