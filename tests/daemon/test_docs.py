"""The daemon's pages say what the code does."""

import json
import re
import tomllib
from typing import get_args, get_type_hints

import msgspec
import pytest

from gridtrackd.config.settings import Settings, load_settings
from gridtrackd.ingest.events import Cause
from gridtrackd.output.metrics import Metrics
from tests.support.manual import blocks
from tests.support.payloads import Decoded
from tests.support.schemas import DOCS, SCHEMAS, validate

TOPICS, CONFIGURATION, OPERATIONS = (
    (DOCS / f"{name}.md").read_text("utf-8") for name in ("topics", "configuration", "operations")
)


def rows(page, heading):
    """The first two cells of each row that starts with code, in the section with this heading."""
    section = page.split(f"\n## {heading}")[1].split("\n## ")[0]
    return dict(re.findall(r"^\| `(\w+)` \| ?`?(.*?)`? ?\|", section, re.M))


def test_example_messages_fit_their_schemas_and_are_taken(site):
    messages = re.split(r"\n(?=\S)", "".join(blocks(TOPICS, "mqtt")))
    assert len(messages) > 10
    for topic, text in (message.split(" ", 1) for message in messages):
        validate(topic, text if text.isalpha() else json.loads(text))
        if topic.startswith(("measurement", "switch")):
            decoded = Decoded(site, f"gridtrack/{topic}", text.encode())
            assert decoded.readings or decoded.switches
            assert not decoded.refused


def test_the_first_config_loads(site):
    (site.folder / "case14.m").touch()
    site.config.write_text(blocks(CONFIGURATION, "toml")[0])
    assert load_settings(site.config, {}).state.path == site.state


@pytest.mark.parametrize("example", [b for b in blocks(CONFIGURATION, "toml") if "→" in b])
def test_example_mappings_feed_the_ids_they_claim(site, example):
    topic, payload, ids = re.match(r"# (\S+) (.*) → (.*)", example).groups()
    decoded = Decoded(site.configure(more=example), topic, payload.encode())
    assert [item[0] for item in decoded.readings + decoded.switches] == ids.split()


@pytest.mark.parametrize(("section", "kind"), get_type_hints(Settings).items())
def test_every_key_is_documented_with_its_default(section, kind):
    heading = f"[[{section}]]" if ... in get_args(kind) else f"[{section}]"
    documented = {
        key: tomllib.loads(f"x = {default}")["x"] if default else None
        for key, default in rows(CONFIGURATION, heading).items()
    }
    actual = {
        field.name: None
        if field.default is msgspec.NODEFAULT
        else msgspec.to_builtins(field.default)
        for field in msgspec.inspect.type_info((*get_args(kind), kind)[0]).fields
    }
    assert documented == json.loads(json.dumps(actual))


def test_every_metric_and_cause_is_documented():
    families = [f for f in Metrics().registry.collect() if f.name.startswith("gridtrack_")]
    names = {f.name[10:] + ("_total" if f.type == "counter" else "") for f in families}
    assert rows(OPERATIONS, "Metrics").keys() == names
    assert SCHEMAS["rejected.json"]["properties"]["cause"]["enum"] == list(get_args(Cause))
    assert all(f"`{cause}`" in TOPICS for cause in get_args(Cause))
