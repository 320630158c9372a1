"""Backups in a real S3-compatible server, SeaweedFS, and loads from it and from a web server."""

import contextlib
import functools
import http.server
import json
import random
import socket
import ssl
import subprocess
import threading
import time

import geopandas
import pytest
from conftest import BINARY, ROOT, require
from pyarrow import fs

KEY, SECRET = "tester", "tester-secret"
PORTS = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
ROWS = 120_000


class Storage:
    def __init__(self, folder):
        self.folder = folder
        identity = {"name": KEY, "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        with contextlib.ExitStack() as held:
            self.ports = {
                own: held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for own in PORTS
            }
        self.address = ("127.0.0.1", self.ports["s3.port"])
        self.files = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=f"http://127.0.0.1:{self.address[1]}",
            allow_bucket_creation=True,
        )
        self.start()

    def start(self):
        flags = [f"-{name}={port}" for name, port in self.ports.items()]
        flags += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.volumeSizeLimitMB=256"]
        flags += [
            "-s3",
            "-s3.config=s3.json",
            "-s3.port.iceberg=0",
            "-dir=.",
            "-volume.max=100",
            "-volume.preStopSeconds=0",
        ]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(["weed", "server", *flags], cwd=self.folder, stdout=log, stderr=log)
        deadline = time.monotonic() + 120
        while True:
            with contextlib.suppress(OSError):
                socket.create_connection(self.address).close()
                self.files.create_dir("bucket")
                return self.put("probe", b"1")
            assert self.process.poll() is None and time.monotonic() < deadline, (self.folder / "log").read_text()
            time.sleep(0.1)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def put(self, name, content):
        with self.files.open_output_stream(f"bucket/{name}", compression=None) as stream:
            stream.write(content)

    def sizes(self, prefix):
        found = self.files.get_file_info(fs.FileSelector(f"bucket/{prefix}", recursive=True))
        return {own.path: own.size for own in found if own.is_file}


class Relay:
    """Passes connections on to the server, and runs a function in place of one request."""

    def __init__(self, target):
        self.target, self.trigger = target, None
        self.listener = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self.accept, daemon=True).start()

    def at(self, method, name, action):
        self.trigger = (method, name, action)

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                try:
                    far = socket.create_connection(self.target)
                except OSError:
                    near.close()
                    continue
                for ends in [(near, far), (far, near)]:
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if (trigger := self.trigger) and data.startswith(trigger[0]) and trigger[1] in data[:200]:
                    self.trigger = None
                    trigger[2]()
                    break
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        source.close()


@pytest.fixture(scope="module")
def storage(tmp_path_factory, local):
    require("weed")
    started = Storage(tmp_path_factory.mktemp("s3"))
    started.relay = Relay(started.address)
    local.environment = {name: value for name, value in local.environment.items() if not name.startswith("AWS_")} | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{started.relay.listener.getsockname()[1]}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
    }
    yield started
    started.relay.listener.close()
    started.stop()


def features(local, collection):
    return sorted(local.run("query", collection).splitlines())


def failure(local, *arguments, **environment):
    ended = subprocess.run(
        [BINARY, *arguments], env=local.environment | environment, cwd=local.folder, capture_output=True, text=True
    )
    assert ended.returncode != 0
    return ended.stderr


def test_backups_in_a_bucket_outlast_a_killed_client_and_a_restarted_server(local, storage):
    rng, url = random.Random(1), "s3://bucket/night ly/a"
    rows = (f"{id},{rng.uniform(-9, 9)},{rng.uniform(-9, 9)},{rng.randbytes(30).hex()}x\n" for id in range(ROWS))
    (local.folder / "points.csv").write_text("id,lon,lat,note\n" + "".join(rows))
    local.run("load", "points", "points.csv", "--id", "id")

    def restart():
        storage.stop()
        storage.start()

    storage.relay.at(b"PUT", b"0.features.1", restart)
    local.run("backup", url)
    assert storage.relay.trigger is None
    assert "not empty" in failure(local, "backup", url)
    full = sum(storage.sizes("night ly/a").values())

    local.run("sql", "DELETE FROM points WHERE id % 100 = 0")
    local.add_node("n3")
    local.run("balance", "wait")
    assert json.loads(local.run("status", "--json"))["moves"]["done"] > 0
    local.run("backup", url, "--incremental")
    good, expected = storage.sizes("night ly/a"), features(local, "points")
    print(f"the increment adds {sum(good.values()) / full - 1:.2%} to {full} bytes")
    assert len(expected) == ROWS * 0.99 and sum(good.values()) <= full * 1.05

    local.run("sql", "UPDATE points SET note = 'changed' WHERE id < 1000")
    killed = subprocess.Popen([BINARY, "backup", url, "--incremental"], env=local.environment)
    storage.relay.at(b"PUT", b"manifest.json", killed.kill)
    assert killed.wait(120) == -9 and len(storage.sizes("night ly/a")) > len(good)
    storage.relay.at(b"GET", b"0.features.1", restart)
    local.run("restore", url, "--replace")
    assert storage.relay.trigger is None and features(local, "points") == expected

    local.run("sql", "DELETE FROM points WHERE id < 500")
    expected = features(local, "points")
    storage.relay.at(b"PUT", b"SHA256SUMS.2", restart)
    local.run("backup", url, "--incremental")
    assert len({name.split("/")[3] for name in storage.sizes("night ly/a") if "increment-2-" in name}) == 1
    local.run("drop", "points")
    local.run("restore", url)
    assert features(local, "points") == expected

    [piece] = [name for name in good if name.endswith("/0.features.1")]
    storage.put(piece.removeprefix("bucket/"), b"other")
    assert "damaged" in failure(local, "restore", url, "--replace")
    local.run("drop", "points")


def test_a_backup_of_the_first_release_restores_from_a_bucket(local, storage):
    fixtures = ROOT / "tests" / "fixtures" / "v1"
    for file in (fixtures / "backup").iterdir():
        storage.put(f"first/{file.name}", file.read_bytes())
    local.run("restore", "s3://bucket/first/")
    for name in ["places", "shapes"]:
        found, saved = features(local, name), (fixtures / f"{name}.geojsonl").read_text().splitlines()
        assert {own["id"]: own for own in map(json.loads, found)} == {own["id"]: own for own in map(json.loads, saved)}


def test_mistakes_in_reaching_a_bucket_are_named(local, storage):
    assert "not a finished backup" in failure(local, "restore", "s3://bucket/nothing")
    assert "bucket does not exist" in failure(local, "backup", "s3://absent/a")
    assert "signature" in failure(local, "backup", "s3://bucket/b", AWS_SECRET_ACCESS_KEY="wrong")
    assert "AWS_ENDPOINT_URL must be" in failure(local, "backup", "s3://bucket/b", AWS_ENDPOINT_URL="127.0.0.1:1")
    assert "s3://BUCKET/PREFIX" in failure(local, "backup", "s3://")
    assert "there is no object s3://bucket/a.csv" in failure(local, "load", "a", "s3://bucket/a.csv")


@pytest.fixture(scope="module")
def site(local):
    folder = local.folder / "site"
    folder.mkdir()
    (folder / "the towns.csv").write_bytes((ROOT / "examples" / "towns.csv").read_bytes())
    (folder / "bad.csv").write_text("lon,lat\n1,2\n1,200\n")
    geopandas.GeoDataFrame({"name": ["a", "é"]}, geometry=geopandas.points_from_xy([1, 2], [3, 4]), crs=27700).to_file(
        folder / "sites.shp"
    )
    local.run("certs", "tls", "127.0.0.1")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if self.path != "/short.csv":
                return super().do_GET()
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nlon,lat\n1,2\n")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(local.folder / "tls" / "127.0.0.1.crt", local.folder / "tls" / "127.0.0.1.key")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder)) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        yield f"https://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_load_from_a_url_is_as_from_the_file(local, storage, site):
    assert "certificate" in failure(local, "load", "a", f"{site}/bad.csv")
    local.environment["SSL_CERT_FILE"] = str(local.folder / "tls" / "ca.crt")
    for file in (local.folder / "site").iterdir():
        storage.put(f"in/{file.name}", file.read_bytes())
        if file.stem == "sites":
            storage.put(f"folder/{file.name}", file.read_bytes())
    for name, urls in {
        "the towns.csv": [f"{site}/the%20towns.csv?key=1", "s3://bucket/in/the towns.csv"],
        "sites.shp": [f"{site}/sites.shp", "s3://bucket/in/sites.shp", "s3://bucket/folder"],
    }.items():
        loaded = []
        for source in [f"site/{name}", *urls]:
            local.run("load", "a", source, "--id", "name", "--replace")
            loaded.append((features(local, "a"), json.loads(local.run("collections", "--json"))[0]["crs"]))
        assert loaded[1:] == loaded[:1] * len(urls)
    assert f"{site}/bad.csv line 3" in failure(local, "load", "b", f"{site}/bad.csv")
    assert "s3://bucket/in/bad.csv line 3" in failure(local, "load", "b", "s3://bucket/in/bad.csv")
    assert "Nothing was stored" in failure(local, "load", "b", f"{site}/short.csv")
    said = failure(local, "load", "b", f"{site}/absent.csv?key=hidden")
    assert "404" in said and "hidden" not in said
