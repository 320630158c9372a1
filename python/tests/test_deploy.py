"""The files in deploy/ pass their checkers, and daemons that are started as they say form a cluster.

`scripts/rehearse` starts them as the systemd unit says.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from conftest import BINARY, ROOT, require

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "docker" / "Dockerfile").read_text()
WAIT = 'until [ "$(meander status --json 2>/dev/null | grep -o \'"state": *"up"\' | wc -l)" = 3 ]; do sleep 0.2; done\n'
WORK = "printf 'lon,lat\\n1,2\\n' | meander load a - --replicas 3\nmeander verify\n"


def instruction(name):
    return re.findall(f"^{name} (.*)", DOCKERFILE, re.M)[-1]


def test_the_systemd_unit_is_sound_and_has_no_specifier_that_systemd_247_lacks(tmp_path):
    require("systemd-analyze")
    unit = (DEPLOY / "systemd" / "meander@.service").read_text()
    assert set(re.findall("%(.)", unit)) == {"i", "S"}
    (tmp_path / "meander@node.service").write_text(unit.replace("/usr/local/bin/meander", BINARY))
    checked = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "meander@node.service"], capture_output=True, text=True
    )
    assert (checked.returncode, [line for line in checked.stderr.splitlines() if "meander" in line]) == (0, [])


def test_prometheus_takes_its_files(tmp_path):
    require("promtool")
    shutil.copytree(DEPLOY / "prometheus", tmp_path, dirs_exist_ok=True)
    for name in ["ca.crt", "read-token"]:
        (tmp_path / name).touch()
    assert "rules found" in subprocess.check_output(
        ["promtool", "check", "config", tmp_path / "prometheus.yml"], text=True
    )


def run_containers(folder, containers, main, check, tls=None):
    """Each container is its host name, its arguments and its environment."""
    unshare = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child"]
    sudo = [] if os.getuid() == 0 else ["sudo", "-n"]
    if not shutil.which((sudo or unshare)[0]) or subprocess.run([*sudo, *unshare, "true"]).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this needs the right to make namespaces")
    addresses = {host: f"10.0.0.{number}" for number, (host, *_) in enumerate(containers, 1)}
    shutil.copy(BINARY, folder / "meander")
    for host, arguments, environment in containers:
        root = folder / "roots" / host
        for name in ["etc", "installed"]:
            (root / name).mkdir(parents=True)
        (root / "installed" / "meander").hardlink_to(folder / "meander")
        if tls:
            shutil.copytree(tls, root / "tls")
        environment = dict([instruction("ENV").split("=")], PATH="/usr/local/bin:/usr/bin", **environment)
        env = shlex.join(["exec", "env", "-i", *(f"{name}={value}" for name, value in environment.items())])
        (root / "start").write_text(f"{env} {shlex.join(json.loads(instruction('ENTRYPOINT')) + arguments)} >&2")
        (root / "check").write_text(f"{env} sh -ec {shlex.quote(WAIT + WORK + check)}")
        (root / "address").write_text(addresses[host])
        (root / "etc" / "hosts").write_text("".join(f"{address} {name}\n" for name, address in addresses.items()))
    script = Path(__file__).with_name("containers.sh")
    command = [*sudo, "timeout", "--signal=KILL", "120", *unshare, script, folder / "roots", instruction("USER"), main]
    assert "sound: 1 feature in 3 replicas" in subprocess.check_output(command, text=True)


def test_the_services_of_the_compose_file_form_a_cluster(tmp_path):
    require("docker-compose")
    command = ["docker-compose", "-f", DEPLOY / "docker" / "compose.yaml", "config", "--format", "json"]
    services = json.loads(subprocess.check_output(command, env=os.environ | {"MEANDER_TOKEN": "secret"}))["services"]
    containers = [(name, own["command"], own["environment"]) for name, own in services.items()]
    ports = " ".join(str(own["target"]) for own in services["n1"]["ports"])
    run_containers(tmp_path, containers, "n1", f'for port in {ports}; do bash -c ": </dev/tcp/n1/$port"; done')


def test_the_kubernetes_objects_fit_their_schemas_and_their_pods_form_a_cluster(tmp_path):
    files = sorted((DEPLOY / "kubernetes").iterdir())
    objects = [own for file in files for own in yaml.safe_load_all(file.read_text())]
    for own in objects:
        kubernetes_validate.validate(own, kubernetes_validate.latest_version(), strict=True)

    certs = re.search(r"#\s+meander (certs .*)", files[0].read_text())[1]
    subprocess.run([BINARY, *shlex.split(certs)], cwd=tmp_path, check=True)
    (tmp_path / "tls").mkdir()
    for name, file in re.findall(r"--from-file=(?:(\S+)=)?(\S+)", files[0].read_text()):
        shutil.copyfile(tmp_path / file, tmp_path / "tls" / (name or Path(file).name))
    sources = {own["metadata"]["name"]: own["data"] for own in objects if own["kind"] == "ConfigMap"}
    sources["meander-tokens"] = {"MEANDER_TOKEN": "secret"}
    containers, probes = [], []
    for own in (own for own in objects if own["kind"] == "StatefulSet"):
        [container] = own["spec"]["template"]["spec"]["containers"]
        assert [mount["mountPath"] for mount in container["volumeMounts"]] == ["/data", "/tls"]
        for pod in (f"{own['metadata']['name']}-{number}" for number in range(own["spec"]["replicas"])):
            host, environment = f"{pod}.{own['spec']['serviceName']}.meander.svc", {}
            for [source] in (own.values() for own in container["envFrom"]):
                environment |= sources[source["name"]]
            fields = {"metadata.name": pod, "spec.nodeName": f"machine-of-{pod}"}
            for variable in container["env"]:
                environment[variable["name"]] = (
                    variable.get("value") or fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
                )
            arguments = [
                re.sub(r"\$\((\w+)\)", r"{\1}", argument).format(**environment) for argument in container["args"]
            ]
            containers.append((host, arguments, environment))
            ports = {port["name"]: port["containerPort"] for port in container["ports"]}
            for probe in (container[kind]["httpGet"] for kind in ["readinessProbe", "livenessProbe"]):
                probes.append(f"{probe['scheme']}://{host}:{ports[probe['port']]}{probe['path']}")
    check = "".join(
        f"curl -sSf --retry 20 --retry-all-errors --retry-delay 1 --cacert /tls/ca.crt {url}\n" for url in probes
    )
    run_containers(tmp_path, containers, "node-0.meander.meander.svc", check, tmp_path / "tls")
