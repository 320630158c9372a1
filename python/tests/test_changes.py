"""The change feed, hooks and expiry from Python, and the fleet example."""

import base64
import datetime
import hmac
import http.server
import json
import queue
import re
import ssl
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager

import geopandas
import meander
import pytest
from conftest import ROOT, Local
from shapely import Point, box


def places(crs=4326, **geometries):
    return geopandas.GeoDataFrame({"name": list(geometries)}, geometry=list(geometries.values()), crs=crs)


@pytest.fixture
def cluster(local):
    with meander.connect(local.node, token=local.token) as connected:
        yield connected


def test_changes_events_and_history(cluster):
    cluster.load("yards", places(north=box(0, 10, 5, 15)), id="name")
    cluster.load("cars", places(a=Point(1, 1)), id="name", keep_changes=datetime.timedelta(hours=1))
    with cluster.watch("cars") as changes, cluster.watch("cars", zones="yards") as events:
        start = changes.cursor
        cluster.update("cars", "a", geometry=Point(1, 11))
        cluster.delete("cars", "a")
        moved, deleted = next(changes), next(changes)
        assert [(own["event"], own["zone"]) for own in (next(events), next(events))] == [
            ("enter", "north"),
            ("exit", "north"),
        ]
    assert list(changes) == []
    assert (moved["change"], moved["after"]["geometry"]["coordinates"]) == ("put", [1, 11])
    assert (deleted["change"], deleted["before"], deleted["after"]) == ("delete", moved["after"], None)
    assert cluster.history("cars", "a") == [moved, deleted]
    assert list(cluster.watch("cars", bbox=(0, 0, 2, 2), start="start", until_now=True)) == [moved]
    replay = cluster.watch("cars", start=start, until_now=True)
    assert list(replay) == [moved, deleted]
    assert list(cluster.watch("cars", start=replay.cursor, until_now=True)) == []

    cluster.alter("cars", expire_after=1)
    with cluster.watch("cars") as changes:
        cluster.write("cars", places(b=Point(2, 2)), id="name")
        assert [next(changes)["change"], next(changes)["change"]] == ["put", "expire"]
        cluster.drop("cars")
        with pytest.raises(meander.Error, match="replaced or dropped"):
            next(changes)
    with pytest.raises(meander.Error, match="does not keep its changes"):
        cluster.watch("yards")


def test_server_sent_events_are_in_degrees(local, cluster):
    cluster.load("grid", places(27700, a=Point(0, 0)), id="name", keep_changes=60)
    cluster.write("grid", places(27700, london=Point(530_000, 180_000), leeds=Point(430_000, 433_000)), id="name")
    url = local.console.replace("console", "collections/grid/changes?from=start&until-now=true&bbox=-1,51,1,52")
    with urllib.request.urlopen(
        urllib.request.Request(url, headers={"Authorization": f"Bearer {local.token}"})
    ) as page:
        assert page.headers["content-type"] == "text/event-stream"
        data = [json.loads(line.removeprefix(b"data: ")) for line in page if line.startswith(b"data: ")]
    [change] = [own for own in data if "cursor" not in own]
    assert change["after"]["geometry"]["coordinates"] == pytest.approx([-0.128, 51.504], abs=0.001)


@contextmanager
def receiver(folder, certificate):
    """Gives its port, and a queue of the headers and the body of each call."""
    calls = queue.Queue()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            calls.put((self.headers, self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(204)
            self.end_headers()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / f"{certificate}.pem", folder / f"{certificate}.key")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port, calls
        server.shutdown()


def test_a_hook_is_signed_checks_certificates_and_needs_an_administrator(tmp_path, monkeypatch):
    for name in "trusted", "stranger":
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
        names = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        subprocess.run(["openssl", *request.split(), *names.split()], cwd=tmp_path, check=True, capture_output=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "trusted.pem"))
    local = Local(tmp_path, MEANDER_WRITE_TOKEN="writer")
    try:
        local.run("config", "set", "hooks.allow", "127.0.0.1")
        cluster = meander.connect(local.node, token=local.token)
        cluster.load("cars", places(a=Point(1, 1)), id="name", keep_changes=60)
        with receiver(tmp_path, "trusted") as (port, calls), receiver(tmp_path, "stranger") as (other, refused):
            with pytest.raises(meander.Denied):
                meander.connect(local.node, token="writer").add_hook("cars", "cars", f"https://127.0.0.1:{port}")
            secret = cluster.add_hook("cars", "cars", f"https://127.0.0.1:{port}")
            cluster.add_hook("other", "cars", f"https://127.0.0.1:{other}")
            cluster.delete("cars", "a")
            headers, body = calls.get(timeout=60)
            deadline = time.monotonic() + 60
            while "certificate" not in (cluster.hooks()[1]["last_error"] or ""):
                assert time.monotonic() < deadline
            assert refused.empty()
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        digest = hmac.digest(base64.b64decode(secret.removeprefix("whsec_")), signed, "sha256")
        assert headers["webhook-signature"] == f"v1,{base64.b64encode(digest).decode()}"
        assert json.loads(body) == cluster.history("cars", "a")
        cluster.drop_hook("other")
        assert [hook["name"] for hook in cluster.hooks()] == ["cars"]
    finally:
        local.stop()


def test_the_fleet_example_prints_events(local):
    command = [sys.executable, ROOT / "examples" / "fleet.py", local.node, "15"]
    printed = subprocess.run(command, env=local.environment, capture_output=True, text=True, timeout=120, check=True)
    lines = printed.stdout.splitlines()
    assert lines and all(re.fullmatch(r"\S+Z +van \d+ +(enter|exit) +(station|old town|museum)", own) for own in lines)
    assert printed.stderr == ""
