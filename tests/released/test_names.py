"""Every name of release c0e4fb4 still works. data/names.json lists them, and only ever grows."""

import dataclasses
import inspect
import json
from functools import reduce
from pathlib import Path

import msgspec
import pytest

import gridtrack
from gridtrack.rehearsal import warm_up
from gridtrackd.config.settings import Settings
from gridtrackd.output.metrics import Metrics

NAMES = json.loads((Path(__file__).parent / "data" / "names.json").read_text())


def find(path):
    return reduce(getattr, filter(None, path.split(".")), gridtrack)


@pytest.mark.parametrize(("path", "released"), NAMES["signatures"].items())
def test_arguments_keep_their_names_and_places_and_new_ones_are_optional(path, released):
    now = [p for p in inspect.signature(find(path)).parameters.values() if p.name != "self"]
    by_place = [p.name for p in now if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert [p.name for p in now if p.name in released] == released
    assert by_place == sorted(by_place, key=lambda name: name not in released)
    assert all(p.default is not p.empty for p in now if p.name not in released)


@pytest.mark.parametrize(("path", "released"), NAMES["attributes"].items())
def test_attributes(path, released):
    owner = find(path)
    assert set(released) <= {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}


def test_a_step_unpacks_into_its_four_values():
    assert list(gridtrack.Step._fields) == NAMES["attributes"]["Step"]


def test_warm_up_takes_no_arguments():
    assert warm_up() is None


@pytest.mark.parametrize(("command", "flags"), NAMES["flags"].items())
def test_commands_and_flags(cli, command, flags):
    outcome = cli(command, "--help")
    assert outcome.status == 0 and set(flags) <= set(outcome.out.replace(",", " ").split())


@pytest.mark.parametrize(("section", "keys"), NAMES["config_keys"].items())
def test_config_keys(section, keys):
    (kind,) = (f.type for f in msgspec.structs.fields(Settings) if f.name == section)
    kind = getattr(kind, "__args__", [kind])[0]
    fields = dataclasses.fields if dataclasses.is_dataclass(kind) else msgspec.structs.fields
    assert set(keys) <= {field.name for field in fields(kind)}


def test_metrics():
    assert set(NAMES["metrics"]) <= {metric.name for metric in Metrics().registry.collect()}


def test_routes(site, running, probe):
    probe.scan(site.values(), 0)
    assert {site.get(route)[0] for route in NAMES["routes"]} == {200}
