"""SQL through each interface, its limits, and what a role may do with it."""

import csv
import datetime
import io
import json
import os
import pty
import random
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas
import meander
import pyarrow as pa
import pytest
import shapely
from adbc_driver_flightsql import dbapi
from conftest import BINARY, Local
from pyarrow import flight

POINTS = 200_000
#: It keeps every node busy for minutes, and gives nothing meanwhile.
ENDLESS = "SELECT sum(ST_Area(ST_Buffer(geometry, 1, 9000))) FROM points"


@pytest.fixture
def reader_node(tmp_path):
    """A node of another cluster, which takes the token "reader" and has a table of zones."""
    local = Local(tmp_path)
    try:
        local.add_node("reading", MEANDER_READ_TOKEN="reader")
        local.run("sql", "CREATE TABLE zones AS SELECT zone FROM generate_series(0, 24) AS zone")
        yield next(
            own["address"] for own in json.loads(local.run("status", "--json"))["nodes"] if own["name"] == "reading"
        )
    finally:
        local.stop()


@pytest.fixture(scope="module")
def cluster(local):
    numbers = random.Random(1)
    places = geopandas.points_from_xy(*([numbers.uniform(0, 50) for _ in range(POINTS)] for _ in "xy"), crs=4326)
    columns = {"n": range(POINTS), "label": [f"{numbers.getrandbits(400):0100x}" for _ in range(POINTS)]}
    zones = [shapely.box(x, y, x + 10, y + 10) for x in range(0, 50, 10) for y in range(0, 50, 10)]
    with meander.connect(local.node, token=local.token) as connected:
        connected.load("points", geopandas.GeoDataFrame(columns, geometry=places))
        connected.load("zones", geopandas.GeoDataFrame({"zone": range(25)}, geometry=zones, crs=4326))
        yield connected


def rows(cluster, statement, *parameters):
    return list(zip(*(own.to_pylist() for own in cluster.sql(statement, parameters).to_arrow()), strict=True))


def plan(cluster, statement):
    return "\n".join(line for [line] in rows(cluster, f"EXPLAIN {statement}"))


def command(local, *arguments, stdin=""):
    return subprocess.run(
        [BINARY, "sql", *arguments], env=local.environment, input=stdin, text=True, capture_output=True
    )


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def busy_nodes(local):
    """How many of the cluster's processes have a thread that is running SQL."""
    parent = local.processes[0].pid
    children = [child for own in Path(f"/proc/{parent}/task").glob("*/children") for child in own.read_text().split()]

    def is_busy(process):
        try:
            return any("(sql) R" in own.read_text() for own in Path(f"/proc/{process}/task").glob("*/stat"))
        except (FileNotFoundError, ProcessLookupError):
            return is_busy(process)

    return sum(map(is_busy, children))


def test_the_command_prints_a_table_csv_and_json(local):
    statement = """SELECT 7 AS n, NULL AS nothing, '=1+1' AS text, ST_Point(1, 2.5) AS place, '{"a":1}'::json AS j"""
    printed = json.loads(command(local, statement, "--json").stdout)
    assert [list(row.items()) for row in printed] == [
        [("n", 7), ("nothing", None), ("text", "=1+1"), ("place", "POINT (1 2.5)"), ("j", {"a": 1})]
    ]
    assert list(csv.reader(io.StringIO(command(local, statement, "--format", "csv").stdout))) == [
        ["n", "nothing", "text", "place", "j"],
        ["7", "", "'=1+1", "POINT (1 2.5)", ' {"a":1}'],
    ]
    assert command(local, "SELECT 12 AS n, 'a' AS text").stdout.split() == ["n", "text", "12", "a"]
    assert command(local, "SELECT 1 WHERE false", "--json").stdout == "[]\n"


def test_the_command_reads_a_script_and_stops_at_its_first_error(local):
    script = "CREATE TABLE script (n int); -- a comment\nINSERT INTO script VALUES (1), (2); SELECT sum(n) FROM script;"
    done = command(local, "--json", stdin=script)
    assert (json.loads(done.stdout), done.stderr) == ([{"sum": 3}], "CREATE TABLE\nINSERT 2\n")
    failed = command(local, stdin="DELETE FROM script WHERE n = 1; SELECT ST_Missing(1); DROP TABLE script")
    assert failed.returncode == 1 and "st_missing" in failed.stderr
    assert json.loads(command(local, "SELECT * FROM script", "--json").stdout) == [{"n": 2}]


def test_the_prompt_joins_lines_keeps_history_and_cancels_on_every_node(local, cluster, tmp_path):
    process, terminal = pty.fork()
    if process == 0:
        os.execve(BINARY, [BINARY, "sql"], local.environment | {"HOME": str(tmp_path), "TERM": "xterm"})

    def answer(typed, *awaited):
        os.write(terminal, typed)
        shown = b""
        for text in awaited:
            while text not in shown:
                shown += os.read(terminal, 4096)
            shown = shown.partition(text)[2]

    answer(b"", b"meander> ")
    answer(b"SELECT 6 *\r", b"...> ")
    answer(b"707;\r", b"4242", b"meander> ")
    answer(b"\x1b[A\r", b"4242", b"meander> ")
    answer(ENDLESS.encode() + b";\r")
    eventually(lambda: busy_nodes(local) == 2)
    answer(b"\x03", b"cancelled", b"meander> ")
    eventually(lambda: busy_nodes(local) == 0)
    answer(b"\x04")
    assert os.waitpid(process, 0)[1] == 0
    assert "707" in (tmp_path / ".meander_history").read_text()


def test_parameters_stay_values_and_results_become_frames(cluster):
    moment = datetime.datetime(2024, 2, 29, 12, 30, tzinfo=datetime.UTC)
    given = [None, True, -7, 0.1, float("inf"), "'); DROP TABLE points; --", b"\0\xff", moment, moment.date()]
    selected = ", ".join(f"${number} AS c{number}" for number in range(1, len(given) + 1))
    assert rows(cluster, f"SELECT {selected}", *given) == [tuple(given)]

    place = shapely.set_srid(shapely.Point(15, 5), 4326)
    statement = "SELECT ST_Transform($1, 3857) AS place, zone, geometry FROM zones WHERE ST_Contains(geometry, $1)"
    frame = cluster.sql(statement, [place]).to_geopandas()
    assert (list(frame.zone), frame.crs.to_epsg(), frame["geometry"].crs.to_epsg()) == ([5], 3857, 4326)
    with pytest.raises(meander.Invalid, match=r"\$2"):
        cluster.sql("SELECT $2", [1])


def test_a_table_without_geometry_is_loaded_and_joined(cluster):
    cluster.load("names", pa.table({"zone": [0], "name": ["corner"]}), no_geometry=True)
    cluster.write("names", pa.table({"zone": [5], "name": ["beside"]}), no_geometry=True)
    with pytest.raises(meander.Invalid, match='no column "geometry"'):
        cluster.write("zones", pa.table({"_id": [0], "zone": [0]}))
    assert rows(cluster, "SELECT name, ST_XMin(z.geometry) FROM names JOIN zones z USING (zone) ORDER BY 2") == [
        ("corner", 0),
        ("beside", 10),
    ]


def test_a_flight_sql_driver_queries_writes_and_lists_tables(local, cluster):
    options = {"adbc.flight.sql.authorization_header": f"Bearer {local.token}"}
    with dbapi.connect(f"grpc://{local.node}", options, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute("CREATE TABLE driven (id int PRIMARY KEY, name text)")
        cursor.executemany("INSERT INTO driven VALUES ($1, $2)", [(1, "a"), (2, None), (3, "c")])
        assert cursor.rowcount == 3
        cursor.execute("SELECT id, name FROM driven WHERE id >= $1 ORDER BY id", (2,))
        assert cursor.fetchall() == [(2, None), (3, "c")]
        cursor.execute("SELECT n, geometry FROM points")
        assert cursor.fetch_arrow_table().num_rows == POINTS
        [catalog] = connection.adbc_get_objects(table_name_filter="driven").read_all().to_pylist()
        [table] = catalog["catalog_db_schemas"][0]["db_schema_tables"]
        assert [own["column_name"] for own in table["table_columns"]] == ["id", "name"]
        assert connection.adbc_get_info()["vendor_name"] == "Meander"


def test_a_reader_writes_nothing(reader_node):
    writes = [
        "INSERT INTO zones (zone) VALUES (1)",
        "WITH one AS (SELECT 1) INSERT INTO zones (zone) SELECT * FROM one",
        "WITH gone AS (DELETE FROM zones RETURNING zone) SELECT * FROM gone",
        "EXPLAIN ANALYZE DELETE FROM zones",
        "UPDATE zones SET zone = 1",
        "SELECT 1; DELETE FROM zones",
        "TRUNCATE zones",
        "DROP TABLE zones",
        "CREATE TABLE made (n int)",
        "SELECT 1 INTO made",
        "CREATE INDEX ON zones (zone)",
        "ALTER TABLE zones DROP COLUMN zone",
    ]
    with meander.connect(reader_node, token="reader") as reader:
        for statement in writes:
            with pytest.raises((meander.Denied, meander.Invalid)):
                reader.sql(statement)
        assert rows(reader, "SELECT count(*), sum(zone) FROM zones") == [(25, 300)]
        assert list(reader.collections()) == ["zones"] and reader.indexes("zones") == []
        for refused in [lambda: reader.drop("zones"), lambda: reader.write("zones", pa.table({"zone": [1]}))]:
            with pytest.raises(meander.Denied):
                refused()
    with flight.connect(f"grpc://{reader_node}") as client:
        as_reader = flight.FlightCallOptions(headers=[(b"authorization", b"Bearer reader")])
        readers_own = {"CreatePreparedStatement", "ClosePreparedStatement", "list_queries", "cancel_query"}
        actions = [own.type for own in client.list_actions(as_reader) if own.type not in readers_own]
        assert len(actions) >= 10
        for action in actions:
            with pytest.raises(flight.FlightUnauthorizedError, match="write role"):
                list(client.do_action((action, b"{}"), as_reader))
    options = {"adbc.flight.sql.authorization_header": "Bearer reader"}
    with dbapi.connect(f"grpc://{reader_node}", options, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM zones WHERE zone < $1", (5,))
        assert cursor.fetchall() == [(5,)]
        with pytest.raises(dbapi.Error, match="write role"):
            cursor.executemany("DELETE FROM zones WHERE zone = $1", [(1,)])


def test_no_statement_reaches_a_file(cluster, tmp_path):
    (tmp_path / "in.csv").write_text("a\n1\n")
    for statement in [
        f"SELECT * FROM '{tmp_path}/in.csv'",
        f'SELECT * FROM "file://{tmp_path}/in.csv"',
        f"SELECT * FROM read_csv('{tmp_path}/in.csv')",
        f"CREATE EXTERNAL TABLE f (a int) STORED AS TEXTFILE LOCATION '{tmp_path}/in.csv'",
        f"COPY zones FROM '{tmp_path}/in.csv'",
        f"COPY (SELECT 1) TO '{tmp_path}/out.csv'",
        f"EXPLAIN ANALYZE COPY (SELECT 1) TO '{tmp_path}/out.csv'",
        f"SET datafusion.runtime.temp_directory = '{tmp_path}'",
    ]:
        with pytest.raises((meander.Invalid, meander.NotFound)):
            cluster.sql(statement)
    assert [own.name for own in tmp_path.iterdir()] == ["in.csv"]


def test_explain_shows_the_work_on_the_nodes_and_no_spatial_join_is_a_nested_loop(cluster):
    window = plan(
        cluster, "SELECT n FROM points WHERE ST_Within(geometry, ST_MakeEnvelope(0, 0, 1, 1, 4326)) AND n < 9"
    )
    assert "columns=[n], spatial index=within, filter=" in window and "FilterExec" not in window
    before, _, remote = plan(cluster, "SELECT n % 3, avg(n) FROM points GROUP BY 1").partition("RemoteExec")
    assert "mode=Final" in before and "mode=Partial" in remote
    for join in [
        "zones z JOIN points p ON ST_Contains(z.geometry, p.geometry)",
        "zones z LEFT JOIN points p ON ST_DWithin(z.geometry::geography, p.geometry::geography, 10)",
        "points p WHERE EXISTS (SELECT 1 FROM zones z WHERE z.geometry && p.geometry)",
        "points p, LATERAL (SELECT zone FROM zones z ORDER BY z.geometry <-> p.geometry LIMIT 2) AS near",
    ]:
        shown = plan(cluster, f"SELECT count(*) FROM {join}")
        assert "SpatialJoinExec" in shown.partition("RemoteExec")[2] and "NestedLoop" not in shown, shown


def test_updates_from_many_clients_lose_nothing(local, cluster):
    cluster.sql("CREATE TABLE counters (id int PRIMARY KEY, n int); CREATE TABLE log (id serial PRIMARY KEY)")
    nodes = [own["address"] for own in json.loads(local.run("status", "--json"))["nodes"]]

    def work(number):
        with meander.connect(nodes[number % 2], token=local.token) as own:
            for _ in range(15):
                own.sql("INSERT INTO counters VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET n = counters.n + 1")
                own.sql("UPDATE counters SET n = n + 1; INSERT INTO log DEFAULT VALUES")
            return own.sql("UPDATE counters SET n = -n WHERE n > 0 AND n = (SELECT 6 * 30)").count

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(work, range(6))) == 1
    assert rows(cluster, "SELECT n, (SELECT count(*) FROM log) FROM counters") == [(-180, 90)]


def test_a_table_keeps_its_definition_through_a_backup(local, cluster):
    cluster.sql("CREATE TABLE kept (id serial PRIMARY KEY, at date NOT NULL DEFAULT '2020-01-02', g geometry)")
    cluster.sql("INSERT INTO kept (g) VALUES (ST_Point(1, 2, 3857))")
    local.run("backup", "backup")
    cluster.sql("DROP TABLE kept")
    local.run("restore", "backup", "--collection", "kept")
    cluster.sql("INSERT INTO kept (g) VALUES ('POINT(3 4)')")
    assert rows(cluster, "SELECT count(DISTINCT id), min(at), max(at), min(ST_SRID(g)) FROM kept") == [
        (2, datetime.date(2020, 1, 2), datetime.date(2020, 1, 2), 3857)
    ]


def test_beyond_the_memory_limit_a_sort_spills_and_a_join_fails_while_windows_are_served(local, cluster):
    local.run("config", "set", "sql.memory", "16MiB")
    expected, counts, done = cluster.count("points", bbox=(0, 0, 1, 1)), [], threading.Event()

    def watch():
        while not done.wait(0.02):
            counts.append(cluster.count("points", bbox=(0, 0, 1, 1)))

    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch)
        try:
            labels = cluster.sql("SELECT label, geometry FROM points ORDER BY label").to_arrow()["label"].to_pylist()
            assert len(labels) == POINTS and labels == sorted(labels)
            for condition in ["a.label = b.label", "ST_DWithin(a.geometry, b.geometry, 0)"]:
                with pytest.raises(meander.Error, match=r"sql\.memory"):
                    cluster.sql(f"SELECT max(a.label || b.label) FROM points a JOIN points b ON {condition}")
        finally:
            done.set()
            local.run("config", "set", "sql.memory", "2GiB")
        watching.result()
    assert set(counts) == {expected}


def test_the_time_limit_ends_a_statement_on_every_node(local, cluster):
    local.run("config", "set", "sql.timeout", "1s")
    try:
        with pytest.raises(meander.Error, match=r"sql\.timeout"):
            cluster.sql(ENDLESS)
    finally:
        local.run("config", "set", "sql.timeout", "10m")
    eventually(lambda: busy_nodes(local) == 0)


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT " + "(" * 5000 + "1" + ")" * 5000,
        "SELECT 1" + " + 1" * 100_000,
        "SELECT 1" + " UNION SELECT 1" * 100_000,
        "SELECT repeat('abc', 2000000000)",
        "SELECT ST_Segmentize('LINESTRING(0 0,1 1)'::geometry, 1e-15)",
        "SELECT ST_GeomFromWKB('\\x0102000000ffffff7f'::bytea)",
        "SELECT ST_GeomFromText(repeat('GEOMETRYCOLLECTION(', 100000))",
    ],
    ids=range(7),
)
def test_a_statement_that_would_exhaust_a_node_is_refused(cluster, statement):
    with pytest.raises(meander.Invalid):
        cluster.sql(statement)
    assert rows(cluster, "SELECT 1") == [(1,)]
