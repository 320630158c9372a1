"""The README, the tutorial and the recipes do what they show, and every link in the Markdown files leads somewhere.

A document's fenced blocks are read by their language:

    console   each `$` line is typed into one shell, and must print the lines below it
    python    is run as a program, and must print the `text` block that follows
    sh        installs Meander, and is skipped; it may hold nothing but `cargo install` and `pip install`

The documents use fixed ports, so the shell has a network namespace of its own.
"""

import json
import os
import re
import select
import shlex
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pytest
from conftest import BINARY, ROOT, require

TIMEOUT_SECONDS = 120
BLOCK = re.compile(r"^(?P<varies><!-- figures vary -->\n)?```(?P<language>\w*)\n(?P<body>.*?)^```$", re.M | re.S)
INSTALL = ("cargo install ", "pip install ")


@dataclass
class Example:
    command: str
    shown: str
    figures_vary: bool = False

    def comparable(self, output):
        """Leaves out durations, and spacing, which is tabs in a pipe and spaces on a terminal."""
        output = re.sub(r"\bin [\d.]+ s$", "in TIME", output, flags=re.M)
        if self.figures_vary:
            output = re.sub(r"[-+]?\d[\d,.]*|[█░]+", "FIGURE", output)
        return [" ".join(line.split()) for line in output.strip().splitlines()]


def examples(document):
    blocks = BLOCK.finditer(document.read_text())
    for block in blocks:
        language, body = block["language"], block["body"]
        if language == "console":
            before, *typed = re.split(r"^\$ ", body, flags=re.M)
            assert not before, f"no command prints this: {before}"
            for entry in typed:
                command, shown = entry.split("\n", 1)
                yield Example(command, shown, figures_vary=bool(block["varies"]))
        elif language == "python":
            printed = next(blocks)
            assert printed["language"] == "text", f"the output of this program is not shown: {body}"
            yield Example(shlex.join([sys.executable, "-c", body]), printed["body"])
        else:
            is_install = language == "sh" and all(line.startswith(INSTALL) for line in body.splitlines())
            assert is_install, f"this block would go untested: {body}"


def eventually(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


class Shell:
    """One bash, so that a document's background jobs outlive the lines that start them."""

    def __init__(self, unshare, folder):
        for name in ["bin", "checkout", "output"]:
            (folder / name).mkdir()
        (folder / "bin" / "meander").symlink_to(BINARY)
        (folder / "checkout" / "examples").symlink_to(ROOT / "examples")
        self.outputs, self.commands = folder / "output", 0
        self.process = subprocess.Popen(
            [*unshare, "bash"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder / "checkout",
            env={
                "PATH": f"{folder / 'bin'}:{os.environ['PATH']}:/usr/sbin",
                "PYTHONPATH": str(ROOT / "python" / "src"),
                "HOME": str(Path.home()),
                "TMPDIR": str(folder),
                "LANG": "C.UTF-8",
            },
            start_new_session=True,
        )

    def run(self, command):
        """Gives the file that takes the command's output, which a background job goes on writing."""
        self.commands += 1
        output = self.outputs / str(self.commands)
        redirected = f"{{ {command}\n}} < /dev/null >> {shlex.quote(str(output))} 2>&1; echo $?"
        print(redirected, file=self.process.stdin, flush=True)
        assert select.select([self.process.stdout], [], [], TIMEOUT_SECONDS)[0], f"{command} did not end"
        assert self.process.stdout.readline() == "0\n", f"{command} failed: {output.read_text()}"
        return output

    def is_up(self, name):
        nodes = json.loads(self.run("meander status --json").read_text())["nodes"]
        return any(node["name"] == name and node["state"] == "up" for node in nodes)

    def check(self, example):
        output, shown = self.run(example.command), example.comparable(example.shown)
        if example.command.endswith("&"):
            eventually(lambda: output.read_text().count("\n") >= len(shown))
        assert example.comparable(output.read_text()) == shown, example.command
        # The tutorial asks its reader to wait here.
        if node := re.match(r"meander node --name (\w+)", example.command):
            assert eventually(lambda: self.is_up(node[1])), f"{node[1]} did not join"

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


@pytest.fixture
def shell(tmp_path):
    require("unshare")
    for unshare in [["unshare", "--net"], ["unshare", "--net", "--map-root-user"]]:
        if subprocess.run([*unshare, "true"], capture_output=True).returncode == 0:
            break
    else:
        pytest.skip("needs the right to make a network namespace")
    require("ip")
    with closing(Shell(unshare, tmp_path)) as started:
        started.run("ip link set lo up")
        yield started


def follow(shell, document):
    found = list(examples(document))
    assert found
    for example in found:
        shell.check(example)


def test_the_readme_does_what_it_shows(shell):
    follow(shell, ROOT / "README.md")
    shell.run("kill %1; wait")


def test_the_tutorial_does_what_it_shows(shell):
    require("ogrinfo")
    follow(shell, ROOT / "docs" / "tutorial.md")


def test_the_recipes_do_what_they_show(shell):
    require("ogrinfo")
    follow(shell, ROOT / "docs" / "guides" / "recipes.md")
    nearest = shell.run("ogrinfo -al -fid 2 nearby.xlsx").read_text()
    assert "Name (String) = Station Kiosk" in nearest and "distance (Real) = 140.09" in nearest
    centre = shell.run("ogrinfo -al -where \"name = 'Centre'\" counts.gpkg").read_text()
    assert "count (Integer64) = 4" in centre and "POLYGON ((7.42 46.93," in centre


def test_the_first_python_example_does_what_it_shows(shell):
    started = shell.run("meander local &")
    assert eventually(lambda: "is up" in started.read_text())
    found = examples(ROOT / "docs" / "guides" / "python.md")
    shell.check(next(found))


def markdown_files():
    for folder, below, names in os.walk(ROOT):
        below[:] = [name for name in below if name != "target" and not name.startswith(".")]
        yield from (Path(folder, name) for name in names if name.endswith(".md"))


def prose(document):
    return BLOCK.sub("", document.read_text())


def anchors(document):
    """The names that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.*)$", prose(document), flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(document):
    """Each relative link, as the file that it names and its anchor, which may be empty."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(document))):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            yield (document.parent / path).resolve() if path else document, anchor


def test_every_relative_link_and_anchor_resolves():
    found = [(document, *link) for document in markdown_files() for link in links(document)]
    broken = [
        f"{document.relative_to(ROOT)}: {os.path.relpath(target, document.parent)}#{anchor}".rstrip("#")
        for document, target, anchor in found
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert found and not broken, "\n".join(broken)


def test_the_index_lists_every_document():
    index = ROOT / "docs" / "README.md"
    assert set(index.parent.rglob("*.md")) - {target for target, _ in links(index)} == {index}
