"""`gridtrack observe`, the [external] section, and the manual's examples."""

import json
import re
import shlex

import pytest

import gridtrack
from gridtrack.external.settings import DEFAULT_PRIORITIES
from gridtrack.formats import read_pseudo
from gridtrackd.config.settings import load_settings
from tests.support.manual import OBSERVABILITY, blocks


def test_the_published_candidates_are_chosen_by_priority(cli, published):
    report = json.loads(cli("observe", published, "--json").out)
    assert not report["observable"] and report["islands"][0] == list("12345")
    assert report["unobservable_buses"] == [str(bus) for bus in range(6, 15)]
    # Nine unknown buses take nine of each half: all above priority 40, and two flows.
    active = {name for name in report["pseudo_measurements"] if name[0] == "p"}
    assert active == {"p4", "p5", "p@7", "p6", "p8", "p11", "p12", "pf17", "pf18"}
    assert len(report["pseudo_measurements"]) == 18


def test_the_suggested_lines_mend_the_points_table(cli, published):
    points = published.parent / "points.csv"
    points.write_text(points.read_text().replace("pf1,", "pf8,"))  # takes a suggestion's name
    lines = cli("observe", published).out.partition("id,quantity,bus,branch,end,sigma\n")[2]
    assert len(lines.splitlines()) == 18
    points.write_text(points.read_text() + lines)
    assert cli("observe", published).out.startswith("Observable")
    report = json.loads(cli("observe", published, "--json").out)
    assert report["observable"] and not report["meters_to_add"] + report["pseudo_measurements"]
    assert report["critical_points"] == [line.split(",")[0] for line in lines.splitlines()]


def test_check_and_replay_use_the_pseudo_measurements(cli, published):
    assert "pseudo-measurements (9 buses)" in cli("check", published).out
    scan = json.loads(cli("replay", published, published.parent / "readings.csv", "--json").out)
    assert scan["bus"]["rests_on_pseudo"] == 5 * [False] + 9 * [True]
    assert len(scan["pseudo_measurements"]) == 18 and not scan["alarms"]


def test_only_a_section_turns_pseudo_measurements_on(examples):
    config = examples / "ieee14" / "gridtrack.toml"
    assert load_settings(config, {}).external is None
    assert load_settings(config, {"GRIDTRACK_EXTERNAL__INTERNAL": "[1]"}).external.internal == [1]
    config.write_text(config.read_text() + "[external]\n")
    assert load_settings(config, {}).external.options() == gridtrack.External()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("internal = [1, 99]", "[external] internal: unknown bus '99'"),
        ('internal = "12"', "[external] internal: '12' is not a list"),
        ("fresh_for_s = 0", "[external] fresh_for_s"),
        ("priorities = { lod = [1, 2, 3] }", "did you mean 'load'"),
        ('priorities = { load = "high" }', "[external] priorities"),
        ('neighbors = ["a"]', "did you mean 'neighbours'"),
        ('neighbours = ["a/#"]', "[external] neighbours: 'a/#'"),
        ('neighbours = ["a"]', "needs internal or external"),
        ('internal = [1]\nneighbours = ["gridtrack"]', "own prefix"),
        ('pseudo = "none.csv"', "[external] pseudo: cannot read"),
        ('pseudo = "points.csv"', "no column 'value'"),
    ],
)
def test_a_bad_section_is_refused(cli, examples, line, cause):
    config = examples / "ieee14" / "gridtrack.toml"
    config.write_text(f"{config.read_text()}[external]\n{line}\n")
    status, _, err = cli("check", config)
    assert status == 2 and cause in err


def test_the_manuals_examples_run(cli, published):
    for script in blocks(OBSERVABILITY, "sh"):
        if "&" not in script:  # test_two_areas runs that one
            assert cli(*shlex.split(script)[1:]).status == 0
    published.write_text(
        published.read_text().partition("[external]")[0] + blocks(OBSERVABILITY, "toml")[0]
    )
    (published.parent / "pseudo.csv").write_text(blocks(OBSERVABILITY, "csv")[0])
    network = gridtrack.read_network(published.parent / "case14.m")
    assert read_pseudo(published.parent / "pseudo.csv", network).value.tolist() == [
        -29.5,
        1.09,
        9.4,
    ]
    assert "set8" in json.loads(cli("observe", published, "--json").out)["pseudo_measurements"]


def test_the_manual_gives_the_default_priorities():
    listed = {}
    for kind, *ages in re.findall(
        r"^\| `(\w+)` \| ([\d, ]+) \| ([\d, ]+) \|$", OBSERVABILITY, re.M
    ):
        listed[kind], listed[f"{kind}_stale"] = (tuple(json.loads(f"[{age}]")) for age in ages)
    assert listed == DEFAULT_PRIORITIES
