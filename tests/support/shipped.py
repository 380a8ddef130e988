"""The files under deploy/, read as their own tools would, and those tools."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.paths import ROOT

DEPLOY = ROOT / "deploy"
UNIT = DEPLOY / "systemd/gridtrack@.service"
BIN = Path(sys.executable).parent
PATH = os.pathsep.join([str(BIN), os.environ.get("PATH", ""), "/usr/sbin"])


def tool(name, *, in_ci=True):
    if found := shutil.which(name, path=PATH):
        return found
    if in_ci and os.environ.get("CI") == "true":
        pytest.fail(f"CI must install {name}")
    return pytest.skip(f"{name} is not installed")


def run(*command, **options):
    """What a command that must succeed prints, on both streams."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def rules():
    return [rule for group in load("prometheus/alerts.yml")["groups"] for rule in group["rules"]]


def panel_queries():
    dashboard = json.loads((DEPLOY / "grafana/gridtrack.json").read_text())
    return [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]


def unit_values(key):
    return re.findall(rf"^{key}=(.*)$", UNIT.read_text(), re.MULTILINE)


def dockerfile(instruction):
    text = (DEPLOY / "container/Dockerfile").read_text().replace("\\\n", "")
    return re.findall(rf"^{instruction} (.*)$", text, re.MULTILINE)


def image_environment():
    pairs = (pair.split("=", 1) for line in dockerfile("ENV") for pair in shlex.split(line))
    return {name: value for name, value in pairs if name != "PATH"}


def interpolate(text, variables):
    """Compose's ${NAME:-default} and ${NAME:?complaint}."""

    def value(match):
        return variables.get(match[1], match[3]) if match[2] == "-" else variables[match[1]]

    return re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, text)


def make_passwords(folder):
    script = shutil.copy(DEPLOY / "compose/make-passwords.sh", folder)
    run("sh", script)
    return dict(line.split("=") for line in (folder / ".env").read_text().splitlines())
