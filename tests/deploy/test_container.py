import json
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version

import pytest

from tests.support.broker import HOST
from tests.support.harness import Embedded, Site
from tests.support.shipped import DEPLOY, PATH, ROOT, dockerfile, run


@pytest.fixture
def start(tmp_path):
    """Runs the entry point of an image with the given build id and kernel, on one volume."""

    def start(build, kernel, cache=tmp_path / "volume/kernels"):
        image = tmp_path / build
        (image / "kernels/givens").mkdir(parents=True, exist_ok=True)
        (image / "kernels/build-id").write_text(build)
        (image / "kernels/givens" / kernel).write_text(build)
        script = shutil.copy(DEPLOY / "container/entrypoint.sh", image)
        return run("sh", script, "--version", env={"PATH": PATH, "NUMBA_CACHE_DIR": str(cache)})

    return start


def test_the_volume_keeps_its_kernels_until_the_image_changes(start, tmp_path):
    def held():
        return {file.name for file in (tmp_path / "volume/kernels/givens").iterdir()}

    assert start("first", "old.1.nbc").strip() == version("gridtrack")
    assert held() == {"old.1.nbc"}
    (tmp_path / "volume/kernels/givens/this-cpu.2.nbc").touch()
    (tmp_path / "volume/kernels/givens/notes.txt").touch()
    start("first", "old.1.nbc")
    assert held() == {"old.1.nbc", "this-cpu.2.nbc", "notes.txt"}
    start("second", "new.1.nbc")
    assert held() == {"new.1.nbc", "notes.txt"}


def test_an_unusable_cache_folder_does_not_stop_the_start(start, tmp_path):
    (tmp_path / "file").touch()
    said = start("first", "old.1.nbc", tmp_path / "file/kernels")
    assert version("gridtrack") in said and "compiled at every start" in said


def test_the_build_is_given_all_that_the_wheel_needs():
    lines = [line for line in dockerfile("COPY") if not line.startswith("--from")]
    copied = {source for line in lines for source in line.split()[:-1]}
    ignore = (ROOT / ".dockerignore").read_text().splitlines()
    assert copied == {line[1:] for line in ignore if line.startswith("!")}
    assert [source for source in copied if not (ROOT / source).exists()] == []

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = [project["project"]["readme"], *wheel["packages"], *wheel.get("force-include", {})]
    assert {path.split("/")[0] for path in needed} <= copied


def test_the_health_check_follows_the_daemon(tmp_path, broker):
    site = Site(tmp_path).configure(broker.port)
    _, *arguments = json.loads(dockerfile("HEALTHCHECK")[0].partition("CMD")[2])
    assert HOST in arguments[-1]

    def check():
        environment = {"GRIDTRACK_HTTP__PORT": str(site.http_port)}
        return subprocess.run([sys.executable, *arguments], env=environment).returncode

    with Embedded(site) as daemon:
        assert check() == 0
        daemon.service.why_unhealthy = lambda: "stuck"
        assert check() == 1
        del daemon.service.why_unhealthy
    assert check() == 1
