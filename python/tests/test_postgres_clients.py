"""Runs unmodified clients of PostGIS against Meander and against a real PostGIS, and requires the same results."""

import asyncio
import datetime
import decimal
import json
import os
import re
import signal
import subprocess
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import asyncpg
import geopandas
import psycopg
import pytest
import sqlalchemy
from conftest import ROOT
from postgis import PostGIS

CLIENTS = Path(__file__).parent / "clients"
COUNTRIES = ROOT.parent / "shared" / "data" / "real" / "ne_50m_admin_0_countries.geojson.gz"
JDBC = Path("/usr/share/java/postgresql.jar")
FIELDS = ["-select", "NAME,CONTINENT,POP_EST,SCALERANK"]


@pytest.fixture(scope="module")
def postgis():
    started = PostGIS()
    yield started
    started.stop()


@pytest.fixture(scope="module")
def same(local, postgis):
    """Gives what a job gives for Meander, which must be what it gives for PostGIS."""

    def check(job):
        expected = job(postgis.url)
        assert job(local.postgres) == expected
        return expected

    return check


def need(path):
    if not path.exists():
        assert "CI" not in os.environ, f"CI lacks {path}"
        pytest.skip(f"it needs {path}")


def run(*command, stdin=None):
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=240)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout


def psql(url, script):
    return run("psql", "-X", "-v", "ON_ERROR_STOP=1", url, stdin=script)


@pytest.fixture(scope="module")
def countries(same):
    need(COUNTRIES)
    source = [f"/vsigzip/{COUNTRIES}", "-nln", "countries", "-nlt", "MULTIPOLYGON", *FIELDS]
    same(lambda url: run("ogr2ogr", "-f", "PostgreSQL", url, *source))


def test_psql_describes_tables_and_copies(same, tmp_path):
    (tmp_path / "in.csv").write_text(
        'name,floors,built,price,geom\n"Mill, ""old""",3,1890-05-01,12.50,SRID=4326;POINT(7 46)\n'
        '"two\nlines\\",,,,\n"",1,2001-01-31,0.05,0101000020E6100000000000000000F03F0000000000000040\n'
    )
    script = rf"""
        CREATE TABLE houses (id serial PRIMARY KEY, name varchar(30) NOT NULL, floors int DEFAULT 1, built date,
            price numeric(8, 2), geom geometry(Point, 4326));
        CREATE INDEX houses_geom_idx ON houses USING gist (geom);
        CREATE INDEX houses_built_idx ON houses (built);
        \dt houses
        \d houses
        \di houses*
        \copy houses (name, floors, built, price, geom) FROM '{tmp_path}/in.csv' CSV HEADER
        \copy houses (name, floors) FROM stdin
tab\there	\N
\.
        SELECT * FROM houses ORDER BY id LIMIT 3;
        \copy (SELECT name, floors, built, price, geom FROM houses ORDER BY id) TO stdout
        \copy (SELECT name, floors, built, price, geom FROM houses ORDER BY id) TO stdout (FORMAT csv, HEADER)
    """
    assert '"houses_geom_idx" gist (geom)' in same(lambda url: psql(url, script))


def test_psql_lists_what_else_there_is(local):
    script = "CREATE TABLE noted (id serial); COMMENT ON COLUMN noted.id IS 'counted';\n"
    listed = psql(local.postgres, script + "\\d+ noted\n\\d\n\\dt+\n\\l\n\\dn\n\\du\n\\dx\n")
    assert all(word in listed for word in ["counted", "noted_id_seq", "geometry_columns", "UTF8", "postgis"])


def test_the_catalog_describes_a_table_as_postgis_does(same):
    script = """
        SET CLIENT_ENCODING TO UTF8; SET STANDARD_CONFORMING_STRINGS TO ON; BEGIN;
        CREATE TABLE "Odd name" (gid serial, "order" varchar(8), area numeric(9, 3) NOT NULL DEFAULT 1, at timestamp);
        ALTER TABLE "Odd name" ADD PRIMARY KEY (gid);
        SELECT AddGeometryColumn('', 'Odd name', 'geom', '2056', 'MULTILINESTRING', 3);
        ALTER TABLE "Odd name" ADD COLUMN place geography(Point);
        CREATE INDEX ON "Odd name" USING GIST (geom);
        COMMENT ON TABLE "Odd name" IS 'it''s odd'; COMMIT; ANALYZE "Odd name";
        SELECT setval(pg_get_serial_sequence('"Odd name"', 'gid'), 41);
        INSERT INTO "Odd name" ("order") VALUES ('first') RETURNING *;
        \\d "Odd name"
        SELECT * FROM geometry_columns WHERE f_table_name = 'Odd name';
        SELECT * FROM geography_columns WHERE f_table_name = 'Odd name';
        SELECT column_name, ordinal_position, column_default, is_nullable, data_type, character_maximum_length,
            numeric_precision, numeric_scale, datetime_precision, udt_name
            FROM information_schema.columns WHERE table_name = 'Odd name' ORDER BY 2;
        SELECT constraint_name, column_name FROM information_schema.table_constraints
            JOIN information_schema.key_column_usage USING (constraint_name) WHERE constraint_name LIKE 'Odd%';
        SELECT indexname, indexdef FROM pg_indexes WHERE tablename = 'Odd name' ORDER BY 1;
        SELECT attrelid::regclass, attname, atttypid::regtype, atttypmod FROM pg_attribute
            WHERE attrelid = 'public."Odd name"'::regclass AND attnum > 0 ORDER BY attnum;
        SELECT obj_description('"Odd name"'::regclass), to_regclass('nowhere'), Find_SRID('public', 'Odd name', 'geom'),
            ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = '"Odd name"'::regclass AND attnum > 3 ORDER BY 1);
        SELECT srid, auth_name, auth_srid, srtext LIKE '%CH1903+%' FROM spatial_ref_sys WHERE srid IN (2056, 7);
        SET application_name = 'a'; BEGIN; SET application_name = 'b'; ROLLBACK; SHOW application_name;
        BEGIN; SET LOCAL application_name = 'c'; SHOW application_name; COMMIT; SHOW application_name; SHOW TIME ZONE;
    """
    assert "geometry(MultiLineStringZ,2056)" in same(lambda url: psql(url, script))


def test_ctrl_c_in_psql_cancels_the_statement(same):
    def job(url):
        endless = "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 10000000) b WHERE a + b < 0"
        command = ["psql", "-X", "-v", "VERBOSITY=sqlstate", url, "-c", "SELECT 'ready'", "-c", endless]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            while "ready" not in process.stdout.readline():
                pass
            for _ in range(60):
                try:
                    return process.communicate(timeout=1)[1].splitlines()[-1]
                except subprocess.TimeoutExpired:
                    process.send_signal(signal.SIGINT)
            process.kill()

    assert "57014" in same(job)


def test_gdal_writes_and_reads(same, countries):
    def export(*flags):
        def job(url):
            text = run("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", url, "-preserve_fid", *flags)
            return sorted(json.loads(text)["features"], key=lambda own: own["properties"]["name"])

        return same(job)

    assert len(export("countries")) == 241
    near = export("countries", "-spat", "5", "45", "11", "48", "-where", "pop_est > 9000000 AND name <> 'Italy'")
    assert [own["properties"]["name"] for own in near][:2] == ["France", "Germany"]
    assert export("-sql", "SELECT name, ST_Envelope(wkb_geometry) AS box FROM countries WHERE name > 'Z' ORDER BY 1")
    summary = same(lambda url: run("ogrinfo", "-so", url, "countries").split("Layer name")[1].split("Layer SRS")[0])
    assert "Feature Count: 241" in summary


def test_the_manual_s_command_moves_a_table_across(local, postgis):
    need(COUNTRIES)
    source = ["-nln", "roads", "-lco", "GEOMETRY_NAME=geom", "-lco", "FID=id", "-nlt", "MULTILINESTRING", *FIELDS]
    run("ogr2ogr", "-f", "PostgreSQL", postgis.url, f"/vsigzip/{COUNTRIES}", *source)
    postgis.connection.execute("DELETE FROM roads WHERE id % 7 = 0")
    [command] = re.findall("^ogr2ogr .*", (ROOT / "docs" / "guides" / "postgis.md").read_text(), flags=re.M)
    run(*command.split()[:-3], local.postgres, postgis.url, "roads")
    query = "INSERT INTO roads (name) VALUES ('New'); SELECT * FROM roads ORDER BY id;\n\\d roads"
    assert psql(local.postgres, query) == psql(postgis.url, query)


def test_gdal_appends_overwrites_and_keeps_types(same, tmp_path):
    properties = {"whole": 3, "big": 2**40, "real": 0.1, "flag": True, "day": "2024-02-29", "text": "a\t'b'\\"}
    properties["at"] = "2024-02-29T10:00:00.250Z"
    point = {"type": "Point", "coordinates": [7, 46, 500]}
    features = [{"type": "Feature", "properties": own, "geometry": point} for own in (properties, {})]
    (tmp_path / "in.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    def job(url):
        for flags in [], ["-overwrite"], ["-append", "--config", "PG_USE_COPY", "NO"], ["-append"]:
            run(
                "ogr2ogr", "-f", "PostgreSQL", url, tmp_path / "in.json", "-nln", "kinds", "-t_srs", "EPSG:2056", *flags
            )
        found = json.loads(run("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", url, "kinds"))
        return found["crs"], sorted(map(json.dumps, found["features"]))

    assert len(same(job)[1]) == 6


def test_gdal_keeps_a_geopackage_s_ids_and_description(same, tmp_path):
    need(COUNTRIES)
    flags = ["-nln", "packed", "-lco", "DESCRIPTION=Some land", "-where", "NAME LIKE 'S%'", "-preserve_fid"]
    run("ogr2ogr", tmp_path / "in.gpkg", f"/vsigzip/{COUNTRIES}", *flags, *FIELDS)

    def job(url):
        run("ogr2ogr", "-f", "PostgreSQL", url, tmp_path / "in.gpkg")
        query = "SELECT fid, name, obj_description('packed'::regclass), ST_NPoints(geom) FROM packed ORDER BY 1"
        return psql(url, f"INSERT INTO packed (name) VALUES ('New'); {query}")

    assert "Some land" in same(job)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_geopandas_writes_and_reads(same, driver):
    need(COUNTRIES)
    frame = geopandas.read_file(f"/vsigzip/{COUNTRIES}")[["NAME", "POP_EST", "scalerank", "geometry"]]
    frame["seen"] = datetime.datetime(2024, 2, 29, 12)

    def job(url):
        engine = sqlalchemy.create_engine(url.replace("postgresql:", f"postgresql+{driver}:"))
        frame[:9].to_postgis(driver, engine)
        frame[:100].to_postgis(driver, engine, if_exists="replace", index=True)
        frame[100:].to_postgis(driver, engine, if_exists="append", index=True)
        query = f'SELECT * FROM {driver} WHERE "POP_EST" > %(least)s ORDER BY index'
        found = geopandas.read_postgis(query, engine, geom_col="geometry", params={"least": 1e6})
        whole = geopandas.read_postgis(driver, engine, geom_col="geometry")
        engine.dispose()
        return found.to_wkb().to_dict("records"), str(found.dtypes), found.crs.to_epsg(), len(whole)

    assert same(job)[2:] == (4326, 241)


VALUES = {
    "boolean": True,
    "smallint": -7,
    "integer": 2**31 - 1,
    "bigint": -(2**62),
    "real": 4.7,
    "double precision": 1e-300,
    "numeric(20, 4)": decimal.Decimal("-12345678.0123"),
    "text": "it's \\ $1 é\n",
    "varchar(9)": "",
    "bytea": b"\x00\xff\\",
    "date": datetime.date(1969, 7, 20),
    "time": datetime.time(23, 59, 58, 120000),
    "timestamp": datetime.datetime(1999, 12, 31, 23, 59, 59, 999999),
    "timestamptz": datetime.datetime(2024, 2, 29, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=-5))),
    "uuid": uuid.UUID(int=2**100 + 255),
    "json": psycopg.types.json.Json({"a": [1, None]}),
    "jsonb": psycopg.types.json.Jsonb({"a": "b"}),
    "geometry": "SRID=4326;LINESTRING(0 0,1.5 1)",
    "geography": "POINT(7 46)",
}


@pytest.mark.parametrize("placeholder", ["%s", "%t", "%b"])
def test_psycopg_sends_and_receives_every_type(same, placeholder):
    table, values = f"typed_{placeholder[1]}", list(VALUES.values())
    places = ", ".join("%s" if kind.startswith("geo") else placeholder for kind in VALUES)

    def job(url):
        with psycopg.connect(url) as connection:
            columns = ", ".join(f"c{at} {kind}" for at, kind in enumerate(VALUES))
            connection.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, {columns})")
            rows = [[at, *(values if at % 2 else [None] * len(values))] for at in range(9)]
            connection.cursor().executemany(f"INSERT INTO {table} VALUES (%s, {places})", rows)
            query = f"SELECT * FROM {table} WHERE id = ANY({placeholder}) ORDER BY id"
            found = [connection.execute(query, [[6, 7]], binary=binary).fetchall() for binary in (False, True)]
            others = (
                f"SELECT {placeholder}, {placeholder}, ARRAY[1.5::float8, NULL], count(*), sum(id) > 3 FROM {table}"
            )
            given = [datetime.timedelta(days=2, seconds=1.5), ["a", 'b"', None]]
            found += [connection.execute(others, given, binary=binary).fetchall() for binary in (False, True)]
            with connection.cursor().copy(f"COPY {table} TO STDOUT (FORMAT binary)") as copy:
                exported = b"".join(map(bytes, copy))
            connection.execute(f"DELETE FROM {table}")
            with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
                copy.write(exported)
            return [*found, connection.execute(f"SELECT * FROM {table} ORDER BY id").fetchall()]

    assert same(job)[0][1][1:5] == tuple(values[:4])


def test_psycopg_gets_postgresql_s_error_codes(same):
    statements = [
        "INSERT INTO keyed VALUES (1, 'again')",
        "INSERT INTO keyed VALUES (2, NULL)",
        "INSERT INTO keyed VALUES (2, 'too long')",
        "INSERT INTO keyed VALUES ('two', 'a')",
        "CREATE TABLE keyed (id int)",
        "SELECT * FROM nowhere",
        "SELECT nothing FROM keyed",
        "SELECT no_function(1)",
        "SELECT 1 / 0",
        "SELECT 2147483647::int + 1::int",
        "SELEKT 1",
        "FETCH 1 FROM no_cursor",
        "SHOW no_setting",
    ]

    def job(url):
        codes = []
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("CREATE TABLE keyed (id int PRIMARY KEY, name varchar(5) NOT NULL)")
            connection.execute("INSERT INTO keyed VALUES (%s, %s)", [1, "one"])
            for statement in statements:
                with pytest.raises(psycopg.Error) as error:
                    connection.execute(statement)
                codes.append(error.value.sqlstate)
            with pytest.raises(psycopg.errors.UniqueViolation):
                connection.execute("INSERT INTO keyed VALUES (%s, %s)", [1, "again"])
            return codes, connection.execute("SELECT * FROM keyed").fetchall()

    assert same(job)[1] == [(1, "one")]


def test_prepared_statements_give_the_same_answers_each_time(same):
    def job(url):
        with psycopg.connect(url, autocommit=True, prepare_threshold=0) as connection:
            connection.execute("CREATE TABLE cars (id bigint PRIMARY KEY, speed float8, geom geometry(Point, 4326))")
            upsert = """INSERT INTO cars VALUES (%s, %s, ST_SetSRID(ST_MakePoint(%s, %s), 4326))
                ON CONFLICT (id) DO UPDATE SET speed = excluded.speed, geom = excluded.geom"""
            found = [connection.execute(upsert, [n % 9, n / 3, n / 2, -n / 2]).rowcount for n in range(20)]
            some = "INSERT INTO cars (id, speed) VALUES (%s, %s) ON CONFLICT (id) DO UPDATE SET speed = excluded.speed"
            found += [connection.execute(some, [n, 0.5]).rowcount for n in (1, 30, 30)]
            for query in [
                "SELECT * FROM cars WHERE geom && ST_MakeEnvelope(%s, -90, %s + 2, 90, 4326)",
                "SELECT id, ST_AsText(geom) FROM cars WHERE ST_Intersects(geom, ST_MakeEnvelope(%s, -90, 99, 9, 4326))"
                " AND speed < %s",
                "SELECT speed FROM cars WHERE id = %s OR id = %s",
                "SELECT id + %s, coalesce(speed, 0) FROM cars AS c WHERE c.speed > %s / 4 AND now() > '2020-01-01'",
                "SELECT 1 FROM cars WHERE ST_DWithin(geom::geography, ST_Point(%s, -5)::geography, 3e5) LIMIT %s",
                "SELECT id FROM cars ORDER BY geom <-> ST_Point(%s, 0.1, 4326) LIMIT %s",
            ]:
                found += [sorted(connection.execute(query, [n, n]).fetchall()) for n in (7, 0, 5, 20, 6)]
            by_id = "SELECT speed FROM cars WHERE id = %s"
            found += [connection.execute(by_id, [n]).fetchall() for n in (1, None, 2)]
            connection.execute(
                "ALTER TABLE cars RENAME speed TO pace; ALTER TABLE cars ADD speed float8", prepare=False
            )
            found.append(connection.execute(by_id, [1]).fetchall())
            with connection.transaction(), connection.cursor("paged") as cursor:
                cursor.execute("SELECT id FROM cars WHERE id > %s ORDER BY id", [1])
                return [*found, cursor.fetchone(), cursor.fetchmany(2), cursor.fetchall(), cursor.fetchall()]

    assert same(job)[-4:-2] == [(2,), [(3,), (4,)]]


def test_asyncpg_is_told_the_types_of_parameters(same):
    statements = [
        "INSERT INTO asked VALUES ($1, $2, $3, ST_Point($4, $5, 4326)) ON CONFLICT (id) DO UPDATE SET name = $6",
        "UPDATE asked SET at = $2 WHERE id > $1 AND name LIKE $3 RETURNING name, at",
        "SELECT name FROM asked WHERE ST_DWithin(geom, ST_GeomFromWKB($1), $2) AND at BETWEEN $3 AND $4 LIMIT $5",
        "SELECT $1::uuid::text, $2::text[], $3 || 'a'",
    ]

    async def job(url):
        connection, found = await asyncpg.connect(url), []
        await connection.execute("CREATE TABLE asked (id int PRIMARY KEY, name varchar(9), at date, geom geometry)")
        for own in [await connection.prepare(text) for text in statements]:
            found.append(
                [[kind.name for kind in own.get_parameters()], [own.type.name for own in own.get_attributes()]]
            )
        await connection.executemany(statements[0], [(n % 3, "a", None, n, n, f"b{n}") for n in range(5)])
        await connection.copy_records_to_table("asked", records=[(7, "c")], columns=["id", "name"])
        found.append(sorted(map(tuple, await connection.fetch(statements[1], 0, datetime.date(2000, 1, 1), "%"))))
        await connection.reset()
        await connection.close()
        return found

    assert [name for name, _ in same(lambda url: asyncio.run(job(url)))[-1]] == ["a", "b4", "c"]


def test_jdbc(same):
    need(JDBC)

    def job(url):
        url = urlsplit(url)
        address = f"jdbc:postgresql://127.0.0.1:{url.port}{url.path}"
        return run("java", "-cp", JDBC, CLIENTS / "Jdbc.java", address, url.username, url.password or "")

    assert "23505" in same(job)


def test_qgis_lists_draws_and_filters(same, countries):
    if subprocess.run(["/usr/bin/python3", "-c", "import qgis.core"], capture_output=True).returncode:
        pytest.skip("it needs QGIS, which is too large for CI")
    command = ["/usr/bin/python3", CLIENTS / "qgis_layers.py"]
    found = same(lambda url: json.loads(subprocess.check_output([*command, url], timeout=600)))
    assert found["drawn"] > 10_000
    assert [name for name, _ in found["requested"]] == ["Switzerland"]
    assert found["filtered"] == [3, ["Australia", "New Zealand", "Papua New Guinea"]]
