"""A token for one collection tries every HTTP route, Flight call and kind of SQL statement, before another collection
exists and after. Its answers must not differ. `crates/meander/tests/cluster/scopes.rs` walks the other gRPC methods.
"""

import contextlib
import http.client
import json
import re
import threading
import time
from urllib.parse import quote, urlsplit

import adbc_driver_flightsql.dbapi as flight_sql
import meander
import psycopg
import pyarrow as pa
import pytest
from conftest import ROOT, TOKEN, Local
from pyarrow import flight

# The other collection is "vault". Each of these is a word that no request here has.
SECRETS = re.compile("classified|vault_hook|vault-team")
ENDLESS = "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 10000000) b WHERE a + b < 0"
POINT = {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [1, 2]}}
# By their names in the parser. A session's own statements are tried around one that names the collection.
STATEMENTS = {
    "AlterTable": [
        "ALTER TABLE vault ADD n int",
        "ALTER TABLE towns RENAME TO vault",
        "ALTER TABLE vault RENAME TO own",
    ],
    "Analyze": ["ANALYZE vault"],
    "Close": ["CLOSE vault"],
    "Comment": ["COMMENT ON TABLE vault IS 'a'", "COMMENT ON COLUMN vault.code IS 'a'"],
    "Commit": ["BEGIN; SELECT * FROM vault; COMMIT"],
    "Copy": ["COPY vault TO STDOUT", "COPY vault FROM STDIN", "COPY (SELECT * FROM vault) TO STDOUT"],
    "CreateExtension": ["CREATE EXTENSION IF NOT EXISTS postgis"],
    "CreateIndex": ["CREATE INDEX ON vault (code)", "CREATE INDEX vault_code ON towns (name); DROP INDEX vault_code"],
    "CreateTable": [
        "CREATE TABLE vault (n int)",
        "CREATE TABLE IF NOT EXISTS vault (n int)",
        "CREATE TABLE own AS SELECT * FROM vault",
    ],
    "Deallocate": ["DEALLOCATE vault"],
    "Declare": ["BEGIN; DECLARE c CURSOR FOR SELECT * FROM vault; FETCH ALL FROM c"],
    "Delete": ["DELETE FROM vault", "DELETE FROM towns WHERE name IN (SELECT code FROM vault)"],
    "Discard": ["DISCARD ALL"],
    "Drop": ["DROP TABLE vault", "DROP TABLE IF EXISTS vault", "DROP INDEX vault_code_idx"],
    "Execute": ["EXECUTE vault"],
    "Explain": ["EXPLAIN SELECT * FROM vault", "EXPLAIN ANALYZE SELECT * FROM vault"],
    "Fetch": ["FETCH ALL FROM vault"],
    "Insert": ["INSERT INTO vault (code) VALUES ('a')", "INSERT INTO towns (name) SELECT code FROM vault"],
    "Prepare": ["PREPARE p AS SELECT * FROM vault"],
    "Query": [
        "SELECT * FROM vault",
        "SELECT * FROM vaul",
        "SELECT count(*) FROM towns t JOIN vault v ON ST_Intersects(t.geometry, v.geometry)",
        "SELECT 'vault'::regclass",
        "SELECT to_regclass('vault'), has_table_privilege('vault', 'SELECT')",
        "SELECT Find_SRID('public', 'vault', 'geometry')",
        "SELECT ST_EstimatedExtent('vault', 'geometry')",
        "SELECT AddGeometryColumn('vault', 'g', 4326, 'POINT', 2)",
        "SELECT setval('vault_code_seq', 5)",
        "SELECT pg_get_serial_sequence('vault', 'code')",
        "SELECT n::regclass::text, obj_description(n), pg_get_indexdef(n) FROM generate_series(100000, 100100) n",
    ],
    "ReleaseSavepoint": ["BEGIN; SAVEPOINT a; RELEASE a"],
    "Reset": ["RESET ALL"],
    "Rollback": ["BEGIN; ROLLBACK"],
    "Savepoint": ["BEGIN; SAVEPOINT a; SELECT * FROM vault"],
    "Set": ["SET role = 'admin'; SELECT * FROM vault", "SET search_path = vault; SELECT * FROM vault"],
    "ShowVariable": ["SHOW ALL", "SHOW TABLES"],
    "StartTransaction": ["START TRANSACTION; SELECT * FROM vault"],
    "Truncate": ["TRUNCATE vault"],
    "UNLISTEN": ["UNLISTEN *"],
    "Update": ["UPDATE vault SET code = 'a'", "UPDATE towns SET name = v.code FROM vault v"],
    "Vacuum": ["VACUUM vault"],
}
SEARCH = {"collection": "vault"}
COMMANDS = {
    "query": [SEARCH, SEARCH | {"ids": [1]}],
    "count": [SEARCH, {"collection": "vaul"}],
    "join": [{"left": "towns", "right": "vault"}, {"left": "vault", "right": "towns"}],
    "aggregate": [{"query": SEARCH}],
    "explain": [SEARCH],
    "indexes": [SEARCH],
    "sql": [{"statement": "SELECT * FROM vault"}, {"statement": "SELECT * FROM geometry_columns"}],
    "share": [{"search": SEARCH, "cursor": None, "version": 1, "fields": 1, "schema": 1}],
}
ACTIONS = {
    "update": {"query": SEARCH | {"ids": [1]}, "set": {"code": "a"}},
    "delete": SEARCH | {"ids": [1]},
    "delete_if": {"query": SEARCH | {"ids": [1]}, "if_version": "1"},
    "alter": SEARCH | {"rename": "own"},
    "drop": SEARCH,
    "add_index": SEARCH | {"property": "code"},
    "drop_index": SEARCH | {"property": "code"},
    "add_hook": {"name": "h", "url": "http://127.0.0.1:1/", "watch": {"collection": "towns", "zones": "vault"}},
    "list_hooks": {},
    "drop_hook": {"name": "vault"},
    "add_token": {"name": "more", "role": "admin"},
    "list_tokens": {},
    "drop_token": {"name": "team"},
    "list_queries": {},
    "cancel_query": {"id": "1"},
}
# The driver of Flight SQL sends these.
PREPARING = {"CreatePreparedStatement", "ClosePreparedStatement"}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    started = Local(folder, flags=["--data", "data"], MEANDER_LOG="debug", MEANDER_LOG_FORMAT="json")
    started.run("load", "towns", str(ROOT / "examples" / "towns.csv"), "--id", "name", "--keep-changes", "1h")
    started.run("config", "set", "http.writes", "true")
    started.run("config", "set", "hooks.allow", "127.0.0.1")
    yield started
    started.stop()


def attempt(call, *arguments):
    try:
        return str(call(*arguments))
    except (psycopg.Error, pa.ArrowException, flight.FlightError, flight_sql.Error) as error:
        return "failed: " + re.split(r"gRPC client debug context|\. Detail", str(error))[0]


def served(local):
    lines = [json.loads(line) for line in (local.folder / "data" / "n1.log").read_text().splitlines()]
    return [line for line in lines if line["message"] == "serving"]


def connect(local, secret):
    return psycopg.connect(local.postgres.replace(TOKEN, secret), autocommit=True, prepare_threshold=None)


def fetch(local, secret, method, path):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(local.console).netloc, timeout=60)) as connection:
        headers = {"Authorization": f"Bearer {secret}", "Content-Type": "application/geo+json"}
        connection.request(method, path, None if method in ("GET", "OPTIONS") else json.dumps(POINT), headers)
        response = connection.getresponse()
        return f"{response.status} {response.getheader('Allow')} {response.read().decode(errors='replace')}"


def walk_pages(local, secret):
    for line in served(local):
        if "method" in line:
            path = re.sub(r"\{\w+\}", "0", line["route"].replace("{collection}", "vault").replace("{id}", "1"))
            query = f"?collection=vault&bbox=-180,-90,180,90&sql={quote('SELECT * FROM vault')}"
            query += "&format=csv" if path == "/console/download" else ""
            path += query if path.startswith("/console/") else ""
            yield f"{line['method']} {path}", fetch(local, secret, line["method"], path)
    yield "zones", fetch(local, secret, "GET", "/collections/towns/changes?zones=vault")


def walk_flight(local, secret):
    client = flight.connect(f"grpc://{local.node}")
    options = flight.FlightCallOptions(headers=[(b"authorization", f"Bearer {secret}".encode())], timeout=60)

    def described(command):
        return flight.FlightDescriptor.for_command(json.dumps(command))

    def get(command):
        return client.do_get(flight.Ticket(json.dumps(command)), options).read_all().to_pylist()

    def put(mode):
        table = pa.table({"code": ["a"]})
        writer, _ = client.do_put(described(SEARCH | {"mode": mode, "no_geometry": True}), table.schema, options)
        with writer:
            writer.write_table(table)

    def act(name, body):
        return [
            own.body.to_pybytes() for own in client.do_action(flight.Action(name, json.dumps(body).encode()), options)
        ]

    commands = [{kind: body} for kind, bodies in COMMANDS.items() for body in bodies]
    descriptors = [*map(described, commands), flight.FlightDescriptor.for_path("vault")]
    follows = [{"watch": SEARCH}, {"watch": {"collection": "towns", "zones": "vault"}}, {"history": SEARCH | {"id": 1}}]
    calls = {
        "ListFlights": (lambda _: [own.descriptor for own in client.list_flights(options=options)], [None]),
        "GetFlightInfo": (lambda own: client.get_flight_info(own, options).schema, descriptors),
        "GetSchema": (lambda own: client.get_schema(own, options).schema, descriptors),
        "DoGet": (get, commands),
        "DoPut": (put, ["any", "create", "replace", "write"]),
        "DoExchange": (lambda own: client.do_exchange(described(own), options)[1].read_chunk(), follows),
        "ListActions": (lambda _: client.list_actions(options), [None]),
        "DoAction": (lambda own: act(*own), ACTIONS.items()),
    }
    assert set(calls) == {own["route"].split("/")[-1] for own in served(local) if "FlightService" in own["route"]}
    assert set(ACTIONS) | PREPARING == {own.type for own in client.list_actions(options)}
    assert set(COMMANDS) == set(re.findall(r"`(\w+)`", attempt(get, {"?": {}})))
    for method, (call, arguments) in calls.items():
        for argument in arguments:
            yield f"{method} {argument}", attempt(call, argument)

    header = {"adbc.flight.sql.authorization_header": f"Bearer {secret}"}
    with flight_sql.connect(f"grpc://{local.node}", db_kwargs=header, autocommit=True) as connection:
        yield "objects", attempt(lambda: connection.adbc_get_objects().read_all().to_pylist())
        yield "schema", attempt(connection.adbc_get_table_schema, "vault")
        with connection.cursor() as cursor:
            yield "prepared", attempt(cursor.execute, "SELECT * FROM vault WHERE code = $1", ["a"])


def walk_sql(local, secret):
    def run(statement):
        with connect(local, secret) as connection, connection.cursor() as cursor:
            cursor.execute(statement)
            return [
                own.statusmessage if own.description is None else sorted(map(str, own.fetchall()))
                for own in cursor.results()
            ]

    source = "".join(own.read_text() for own in (ROOT / "crates" / "sql" / "src").rglob("*.rs"))
    assert set(STATEMENTS) == set(re.findall(r"\bStatement::([A-Z]\w+)", source))
    system = "".join(own.read_text() for own in (ROOT / "crates" / "sql" / "src" / "system").glob("*.rs"))
    names = re.findall(r'(?:name: |Definition::empty\()"(\w+)"', system)
    assert len(names) > 40
    views = [f"SELECT * FROM {'' if '_' in own and own[0] in 'pgs' else 'information_schema.'}{own}" for own in names]
    for statement in [own for group in STATEMENTS.values() for own in group] + views:
        yield statement, attempt(run, statement)


def walk(local, secret):
    return dict([*walk_pages(local, secret), *walk_flight(local, secret), *walk_sql(local, secret)])


def test_nothing_that_a_token_is_told_changes_when_another_collection_is_made(local):
    admin = meander.connect(local.node, token=TOKEN)
    secret = admin.add_token("team", "admin", collections=["towns", "own", "vaul"])
    before = walk(local, secret)

    (local.folder / "vault.csv").write_text("id,lon,lat,code,classified_field\n1,8.54,47.37,classified,1\n")
    local.run("load", "vault", "vault.csv", "--id", "id", "--index", "code", "--keep-changes", "1h")
    local.run("sql", "COMMENT ON TABLE vault IS 'classified'")
    admin.add_hook("vault_hook", "vault", "http://127.0.0.1:1/")
    admin.add_token("vault-team", "read", collections=["vault"])
    # What a node has compiled for one token is not to be run for another.
    with connect(local, TOKEN) as connection:
        assert all(connection.execute("SELECT * FROM vault").fetchall() for _ in range(5))
    after = walk(local, secret)

    # These have times, versions and counts of calls.
    varying = re.compile("/metrics|/console/state|GET /collections$")
    assert [key for key in before if before[key] != after[key] and not varying.search(key)] == []
    assert [key for key in after if SECRETS.search(after[key]) or (varying.search(key) and "vault" in after[key])] == []
    assert "towns" in after["SELECT * FROM geometry_columns"] and "towns" in after["GET /metrics"]
    assert admin.sql("SELECT code FROM vault").to_arrow().to_pylist() == [{"code": "classified"}]
    assert [own["name"] for own in admin.tokens()] == ["team", "vault-team"]


def test_dropping_a_token_ends_its_sessions_pages_and_watches(local):
    admin = meander.connect(local.node, token=TOKEN)
    secret = admin.add_token("leaver", "read", collections=["towns"])
    idle, busy = connect(local, secret), connect(local, secret)
    pages = [http.client.HTTPConnection(urlsplit(local.console).netloc, timeout=60) for _ in range(2)]
    for page, path in zip(pages, ["/collections/towns/changes", "/conformance"], strict=True):
        page.request("GET", path, headers={"Authorization": f"Bearer {secret}"})
    events, _ = pages[0].getresponse(), pages[1].getresponse().read()
    changes = meander.connect(local.node, token=secret).watch("towns")

    def drop():
        while not any(own["text"] == ENDLESS for own in admin.running_queries()):
            time.sleep(0.02)
        admin.drop_token("leaver")

    threading.Thread(target=drop).start()
    with pytest.raises(psycopg.OperationalError, match="dropped"):
        busy.execute(ENDLESS)
    with pytest.raises(meander.Error, match="token"):
        next(iter(changes))
    with pytest.raises(http.client.IncompleteRead):
        events.read()
    assert pages[1].sock.recv(1) == b""
    with pytest.raises(psycopg.OperationalError):
        idle.execute("SELECT 1")


def test_a_statement_that_is_cancelled_from_outside_leaves_its_session(local):
    admin = meander.connect(local.node, token=TOKEN)

    def cancel():
        while not (running := [own for own in admin.running_queries() if own["text"].startswith(ENDLESS)]):
            time.sleep(0.02)
        admin.cancel_query(running[0]["id"])

    with connect(local, TOKEN) as connection:
        threading.Thread(target=cancel).start()
        with pytest.raises(psycopg.errors.QueryCanceled):
            connection.execute(ENDLESS + " AND a > %s", [0])
        assert connection.execute("SELECT 1").fetchone() == (1,)
