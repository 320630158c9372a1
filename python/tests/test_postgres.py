"""What PostGIS cannot judge of the PostgreSQL port: transactions, bulk COPY, logins, limits and bad input."""

import contextlib
import json
import random
import resource
import socket
import ssl
import struct
import subprocess
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import meander
import psycopg
import pytest
from conftest import BINARY, TOKEN, Local
from psycopg import errors

ENDLESS = "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 10000000) b WHERE a + b < 0"


@pytest.fixture
def session(local):
    with psycopg.connect(local.postgres, autocommit=True) as connection:
        yield connection


def one(connection, query):
    return connection.execute(query).fetchone()


def copy(connection, table, lines):
    with connection.cursor().copy(f"COPY {table} FROM STDIN") as stream:
        stream.write("".join(lines))


def test_the_version_names_meander(session):
    assert "Meander" in one(session, "SELECT version()")[0]
    assert "Meander" in session.info.parameter_status("server_version")


def test_a_rollback_that_would_undo_a_write_is_an_error(session):
    session.execute("CREATE TABLE ledger (id int PRIMARY KEY)")
    session.execute("BEGIN; SELECT * FROM ledger; DELETE FROM ledger WHERE id = 1; ROLLBACK")
    for script in [
        "BEGIN; INSERT INTO ledger VALUES (1); ROLLBACK",
        "BEGIN; INSERT INTO ledger VALUES (2); SAVEPOINT a; ROLLBACK TO a; ROLLBACK",
        "BEGIN; ALTER TABLE ledger ADD note text; ROLLBACK",
    ]:
        with pytest.raises(errors.FeatureNotSupported, match="cannot roll back.*1 statement has written stays"):
            session.execute(script)
        assert session.info.transaction_status.name == "IDLE"

    with pytest.raises(errors.UniqueViolation) as error:
        session.execute("BEGIN; INSERT INTO ledger VALUES (3); INSERT INTO ledger VALUES (3)")
    assert "stays written" in error.value.diag.message_detail
    with pytest.raises(errors.InFailedSqlTransaction):
        session.execute("SELECT 1")
    with pytest.raises(errors.FeatureNotSupported, match="cannot roll back"):
        session.execute("COMMIT")

    with pytest.raises(errors.UniqueViolation), session.transaction():
        session.execute("INSERT INTO ledger VALUES (3)")
    with pytest.raises(errors.ReadOnlySqlTransaction):
        session.execute("BEGIN READ ONLY; DELETE FROM ledger")
    session.execute("ROLLBACK")
    assert one(session, "SELECT array_agg(id ORDER BY id) FROM ledger") == ([1, 2, 3],)


@pytest.mark.parametrize(
    "statement",
    [
        "BEGIN ISOLATION LEVEL SERIALIZABLE",
        "SET TIME ZONE 'Europe/Zurich'",
        "SET client_encoding = 'LATIN1'",
        "CREATE TABLE refused (a int UNIQUE)",
        "CREATE TABLE refused (a int CHECK (a > 0))",
        "CREATE TABLE refused (a int REFERENCES other)",
        "DECLARE refused SCROLL CURSOR WITH HOLD FOR SELECT 1",
        "SELECT * FROM pg_class FOR UPDATE",
    ],
)
def test_what_would_not_be_kept_to_is_refused(session, statement):
    with pytest.raises(errors.FeatureNotSupported):
        session.execute(statement)


def test_a_key_cannot_be_added_to_rows_that_are_there(session):
    session.execute("CREATE TABLE unkeyed (a int); INSERT INTO unkeyed VALUES (1), (1)")
    with pytest.raises(psycopg.Error, match="has been written to"):
        session.execute("ALTER TABLE unkeyed ADD PRIMARY KEY (a)")


def test_copy_into_a_new_table_is_a_bulk_load_that_keeps_its_definition(local, session):
    session.execute("CREATE TABLE bulk (id serial PRIMARY KEY, n int NOT NULL, geom geometry(Point, 4326))")
    session.execute("CREATE INDEX by_n ON bulk (n)")
    oid = "SELECT 'bulk'::regclass::oid"
    made, lines = one(session, oid), [f"{n}\tPOINT({n % 170} {n % 83})\n" for n in range(30_000)]
    for bad, error in [("\\N\t\\N\n", errors.NotNullViolation), ("1\n", errors.BadCopyFileFormat)]:
        with pytest.raises(error):
            copy(session, "bulk (n, geom)", [*lines, bad])
    with pytest.raises(errors.UniqueViolation):
        copy(session, "bulk (id, n)", ["1\t1\n", "2\t2\n", "1\t3\n"])
    assert (one(session, "SELECT count(*) FROM bulk"), one(session, oid)) == ((0,), made)

    copy(session, "bulk (n, geom)", lines)
    assert one(session, oid) != made
    copy(session, "bulk (n, geom)", lines[:10])
    assert one(session, "SELECT count(DISTINCT id), sum(n) FROM bulk") == (30_010, 29_999 * 15_000 + 45)
    assert json.loads(local.run("query", "bulk", "--where", "n = 77", "--explain"))["indexes"] == ["n"]
    with pytest.raises(errors.NotNullViolation):
        session.execute("INSERT INTO bulk (geom) VALUES (NULL)")


@pytest.mark.parametrize("other", ["insert", "copy"])
def test_a_bulk_copy_loses_no_write_that_came_meanwhile(local, session, other):
    session.execute(f"CREATE TABLE raced_{other} (id int PRIMARY KEY)")
    with session.cursor().copy(f"COPY raced_{other} FROM STDIN") as stream, psycopg.connect(local.postgres) as second:
        stream.write("1\n")
        second.execute("INSERT INTO raced_insert VALUES (2)") if other == "insert" else copy(
            second, "raced_copy", "2\n"
        )
    assert one(session, f"SELECT array_agg(id ORDER BY id) FROM raced_{other}") == ([1, 2],)


def test_writes_that_race_a_bulk_copy_are_kept_or_refused(local, session):
    def put(table, start, delay):
        start.wait()
        threading.Event().wait(delay)
        with contextlib.suppress(psycopg.Error):
            return second.execute(f"INSERT INTO {table} VALUES (0)").rowcount
        return 0

    with psycopg.connect(local.postgres, autocommit=True) as second, ThreadPoolExecutor() as pool:
        for number in range(25):
            table, start = f"race{number}", threading.Barrier(2)
            session.execute(f"CREATE TABLE {table} (id int PRIMARY KEY)")
            written = pool.submit(put, table, start, number * 0.002)
            start.wait()
            copy(session, table, ["1\n", "2\n"])
            assert one(session, f"SELECT count(*) FROM {table} WHERE id > 0") == (2,)
            assert written.result() <= one(session, f"SELECT count(*) FROM {table} WHERE id = 0")[0]
            session.execute(f"DROP TABLE {table}")


def test_a_copy_that_is_not_ended_writes_nothing(local, session):
    session.execute("CREATE TABLE abandoned (id int)")
    with pytest.raises(KeyError), session.cursor().copy("COPY abandoned FROM STDIN") as stream:
        stream.write("1\n" * 20_000)
        raise KeyError
    with raw(local) as connection:
        connection.sendall(message(b"Q", b"COPY abandoned FROM STDIN\0") + message(b"d", b"1\n" * 20_000))
        connection.shutdown(socket.SHUT_WR)
        while connection.recv(4096):
            pass
    assert one(session, "SELECT count(*) FROM abandoned") == (0,)


@pytest.mark.parametrize("options", ["", "CSV", "(FORMAT csv, DELIMITER ';', ESCAPE '\\', NULL 'x', HEADER)", "BINARY"])
def test_any_text_comes_back_through_copy_in_pieces_of_any_size(session, options):
    rng, letters = random.Random(1), ["\\", ".", '"', "\t", "\r", "\n", ",", ";", "N", "x", "é", " "]
    rows = [(n, rng.choice([None, *["".join(rng.choices(letters, k=n % 5))] * 9])) for n in range(300)]
    session.execute("DROP TABLE IF EXISTS texts; CREATE TABLE texts (n int, a text)")
    with session.cursor().copy("COPY texts FROM STDIN") as stream:
        for row in rows:
            stream.write_row(row)
    with session.cursor().copy(f"COPY texts TO STDOUT {options}") as stream:
        data = b"".join(map(bytes, stream))
    session.execute("TRUNCATE texts")
    with session.cursor().copy(f"COPY texts FROM STDIN {options}") as stream:
        while data:
            size = rng.randint(1, 9)
            stream.write(data[:size])
            data = data[size:]
    assert session.execute("SELECT * FROM texts ORDER BY n").fetchall() == rows


def test_a_collection_is_a_table_with_a_key_and_an_srid(local, session):
    (local.folder / "towns.csv").write_text("id,name,lon,lat\n5,Bern,7.45,46.95\n")
    local.run("load", "towns", "towns.csv", "--id", "id")
    assert one(session, "SELECT f_geometry_column, srid, type FROM geometry_columns WHERE f_table_name = 'towns'") == (
        "geometry",
        4326,
        "GEOMETRY",
    )
    layer = subprocess.check_output(
        ["ogr2ogr", "-f", "GeoJSON", "/vsistdout/", local.postgres, "towns", "-preserve_fid"]
    )
    [feature] = json.loads(layer)["features"]
    assert (feature["id"], feature["geometry"]["coordinates"]) == (5, [7.45, 46.95])
    with meander.connect(local.node, token=local.token) as cluster:
        listed = cluster.sql("SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'")
    assert "towns" in listed.to_arrow()["table_name"].to_pylist()


def test_a_statement_ends_at_its_time_limit_and_a_cursor_may_rest(session):
    session.execute("DECLARE resting CURSOR WITH HOLD FOR SELECT * FROM generate_series(1, 100000)")
    session.execute("SET statement_timeout = '1500ms'")
    with pytest.raises(errors.QueryCanceled, match="statement_timeout"):
        session.execute(ENDLESS)
    assert one(session, "FETCH 1 FROM resting") == (1,)


def message(kind, body):
    return kind + struct.pack("!i", len(body) + 4) + body


def raw(local):
    """A socket that has logged in."""
    host, port = local.postgres.split("@")[1].split("/")[0].split(":")
    connection = socket.create_connection((host, int(port)), timeout=60)
    connection.sendall(message(b"", b"\0\3\0\0user\0raw\0\0") + message(b"p", TOKEN.encode() + b"\0"))
    received = b""
    while not received.endswith(b"Z\0\0\0\5I"):
        received += connection.recv(4096) or pytest.fail(received)
    return connection


def test_malformed_messages_end_at_most_their_connection(tmp_path):
    local, rng = Local(tmp_path), random.Random(2)
    oids = struct.pack("!h4i", 4, 1700, 1007, 1184, 16400)
    values = [
        struct.pack("!5h", 1, 0, 0, 0, 7),
        struct.pack("!7i", 1, 0, 23, 1, 1, 4, 9),
        bytes(8),
        b"\1\1" + bytes(19),
    ]
    values = b"".join(struct.pack("!i", len(own)) + own for own in values)
    script = [
        (b"P", b"s\0SELECT $1, $2, $3, $4\0" + oids),
        (b"B", b"p\0s\0\0\1\0\1\0\4" + values + b"\0\1\0\1"),
        (b"D", b"Pp\0"),
        (b"E", b"p\0\0\0\0\0"),
        (b"C", b"Ss\0"),
        (b"S", b""),
    ]
    try:
        for attempt in range(300):
            messages = [[kind, bytearray(body)] for kind, body in script]
            body = rng.choice([*messages[:5], messages[1], messages[1]])[1]
            if attempt % 2:
                del body[rng.randrange(len(body)) :]
            elif attempt:
                body[rng.randrange(len(body))] = rng.choice([0, 127, 128, 255])
            with raw(local) as connection, contextlib.suppress(ConnectionResetError):
                connection.sendall(b"".join(message(*own) for own in messages) + message(b"X", b""))
                answer = b"".join(iter(lambda: connection.recv(4096), b""))
                assert b"SELECT 1\0" in answer or attempt and (b"SERROR" in answer or b"SFATAL" in answer)
        with raw(local) as connection:
            connection.sendall(b"Q\x7f\xff\xff\xff")
            assert b"08P01" in connection.recv(4096)
        with raw(local) as connection:
            connection.sendall(message(b"Q", b"SELECT '\xff'\0"))
            assert b"22021" in connection.recv(4096)
    finally:
        local.stop()
    assert not [log for log in tmp_path.rglob("*.log") if "panicked" in log.read_text()]


def test_tls_tokens_roles_and_a_thousand_idle_connections(tmp_path):
    subprocess.run([BINARY, "certs", tmp_path, "127.0.0.1"], check=True, capture_output=True)
    authority, own = tmp_path / "ca.crt", tmp_path / "127.0.0.1"
    flags = ["--json", "--token", "admin", "--tls-ca", authority, "--tls-cert", f"{own}.crt", "--tls-key", f"{own}.key"]
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))

    with contextlib.ExitStack() as stack:

        def start(kind, *more):
            command = [BINARY, kind, "--data", tmp_path / kind, "--listen", "127.0.0.1:0", *flags, *more]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.terminate)
            return json.loads(process.stdout.readline())

        ports = ["--postgres", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        node = start("node", "--join", start("coordinator")["address"], "--read-token", "reader", *ports)

        def connect(password, sslmode="verify-full"):
            url = f"postgresql://anyone:{password}@{node['postgres']}/any"
            return stack.enter_context(psycopg.connect(url, sslmode=sslmode, sslrootcert=authority, autocommit=True))

        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            connect("wrong")
        with pytest.raises(psycopg.OperationalError, match="needs TLS"):
            connect("admin", "disable")
        admin, reader = connect("admin"), connect("reader")
        admin.execute("CREATE TABLE guarded (id serial PRIMARY KEY)")
        insert = "INSERT INTO guarded VALUES (%s)"
        admin.execute(insert, [1])
        for attempt in [
            lambda: reader.execute(insert, [2]),
            lambda: reader.execute("DROP TABLE guarded"),
            lambda: reader.execute("COMMENT ON TABLE guarded IS 'a'"),
            lambda: reader.execute("SELECT setval('guarded_id_seq', 9)"),
            lambda: reader.execute("SELECT AddGeometryColumn('guarded', 'geom', 4326, 'POINT', 2)"),
            lambda: copy(reader, "guarded", "2\n"),
        ]:
            with pytest.raises(errors.InsufficientPrivilege):
                attempt()
        privileges = "SELECT has_table_privilege('guarded', 'select'), has_table_privilege('guarded', 'insert')"
        assert (one(reader, privileges), one(admin, privileges)) == ((True, False), (True, True))

        idle = [connect("reader") for _ in range(1000)]
        assert [one(own, "SELECT * FROM guarded") for own in (connect("reader"), idle[0], idle[-1])] == [(1,)] * 3
        request = urllib.request.Request(f"{node['url']}/metrics", headers={"Authorization": "Bearer reader"})
        metrics = urllib.request.urlopen(request, context=ssl.create_default_context(cafile=authority)).read().decode()
        assert 'route="postgres/query",code="forbidden"} 6' in metrics.lower()
        assert 'route="postgres/login",code="unauthenticated"} 2' in metrics.lower()


def test_the_port_is_not_opened_to_other_machines_without_credentials(tmp_path):
    command = [BINARY, "node", "--data", tmp_path, "--listen", "127.0.0.1:0", "--join", "127.0.0.1:1"]
    done = subprocess.run([*command, "--postgres", "0.0.0.0:0"], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "needs a token and TLS" in done.stderr
