import json
import re
import shlex

import pytest

from gridtrackd.cli import _build_app
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from tests.support.shipped import ROOT, dockerfile, image_environment, load, unit_values


def command_lines():
    yield from map(json.loads, dockerfile("CMD"))
    for line in unit_values("Exec(?:Start|Reload)"):
        program, *arguments = shlex.split(line)
        if program.endswith("/gridtrack"):
            yield arguments
    for service in load("compose/compose.yaml")["services"].values():
        if "build" in service:
            yield service["command"]
    pod = load("kubernetes/base/estimator.yaml")["spec"]["template"]["spec"]
    yield pod["containers"][0]["args"]
    page = (ROOT / "docs/deployment.md").read_text().replace("\\\n", "")
    pattern = r"^    .*(?:bin/gridtrack|--rm simulator|estimator gridtrack) (.*)$"
    yield from map(shlex.split, re.findall(pattern, page, re.MULTILINE))


@pytest.mark.parametrize("arguments", list(command_lines()), ids=" ".join)
def test_a_command_line_parses(arguments):
    command, _, _ = _build_app().parse_args(arguments, exit_on_error=False)
    assert command.__name__ == arguments[0]


@pytest.mark.parametrize(
    "config", sorted(ROOT.glob("config/**/*.toml")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_a_shipped_config_loads_in_the_image(config):
    settings = load_settings(config, image_environment())
    assert len(load_grid(settings)[1]) > 0
    assert str(settings.state.path.parent) == dockerfile("VOLUME")[0]
