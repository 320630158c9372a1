"""A real cluster for each test file, started by `meander local`."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BINARY = str(Path(os.environ.get("MEANDER_TEST_BINARY", ROOT / "target" / "debug" / "meander")).resolve())
TOKEN = "test-secret"


def require(program):
    if not shutil.which(program):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


class Local:
    def __init__(self, folder, token=TOKEN, flags=(), **environment):
        self.folder = folder
        self.processes = []
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("MEANDER_")}
        self.environment |= environment
        self.token = token
        if token:
            self.environment["MEANDER_TOKEN"] = token
        started = json.loads(self.start("local", "--nodes", "2", "--cluster", "127.0.0.1:0", "--json", *flags))
        self.environment["MEANDER_CLUSTER"] = self.coordinator = started["cluster"]
        self.node, self.console = started["nodes"][0]["address"], started["console"]
        self.postgres = f"postgresql://judge:{token}@{started['postgres']}/postgres"

    def start(self, *arguments, **environment):
        environment = self.environment | environment
        process = subprocess.Popen([BINARY, *arguments], stdout=subprocess.PIPE, env=environment, cwd=self.folder)
        self.processes.append(process)
        return process.stdout.readline().decode()

    def add_node(self, name, **environment):
        self.start(
            "node", "--listen", "127.0.0.1:0", "--data", f"node{len(self.processes)}", "--name", name, **environment
        )
        while name not in [node["name"] for node in json.loads(self.run("status", "--json"))["nodes"]]:
            assert self.processes[-1].poll() is None

    def run(self, *arguments):
        return subprocess.check_output([BINARY, *arguments], env=self.environment, cwd=self.folder, text=True)

    def stop(self):
        for process in reversed(self.processes):
            process.terminate()
            process.wait(30)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    started = Local(tmp_path_factory.mktemp("cluster"))
    yield started
    started.stop()
