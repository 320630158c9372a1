"""What `scripts/package` makes installs outside the checkout, and runs the demo."""

import filecmp
import os
import subprocess
import sys

from conftest import BINARY, ROOT, require


def test_each_package_has_the_same_binary_and_the_wheel_runs_the_demo(tmp_path):
    require("dpkg-deb")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MEANDER_", "PYTHON"))}

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    archive, debian, wheel = run(ROOT / "scripts" / "package", ".", BINARY).splitlines()
    run("sha256sum", "--check", "SHA256SUMS")
    run("tar", "-xf", archive, "--one-top-level=archive", "--strip-components=1")
    run("dpkg-deb", "--extract", debian, "debian")
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "-q", "--no-deps", wheel)

    for binary in ["archive/meander", "debian/usr/bin/meander"]:
        assert filecmp.cmp(tmp_path / binary, tmp_path / "venv/bin/meander", shallow=False)
        assert run(binary, "--version") == run(BINARY, "--version")
    assert "ExecStart=/usr/bin/meander " in (tmp_path / "debian/lib/systemd/system/meander@.service").read_text()
    assert list(tmp_path.glob("venv/lib/*/site-packages/meander/_cluster.py"))
    run("venv/bin/meander", "demo")
    assert (tmp_path / "meander-demo.svg").exists()
