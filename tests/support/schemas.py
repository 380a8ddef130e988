"""The documented JSON Schemas."""

import json

from jsonschema import Draft202012Validator
from referencing import Registry, Resource

from tests.support.paths import ROOT

DOCS = ROOT / "docs"
SCHEMAS = {path.name: json.loads(path.read_text()) for path in (DOCS / "schemas").glob("*.json")}
_REGISTRY = Registry().with_resources((n, Resource.from_contents(s)) for n, s in SCHEMAS.items())
_BY_TOPIC = {"estimate/branches": "branches", "measurement": "batch", "command/result": "result"}


def validate(topic, payload):
    """`topic` is below the prefix."""
    name = _BY_TOPIC.get(topic, topic.partition("/")[0])
    Draft202012Validator(SCHEMAS[f"{name}.json"], registry=_REGISTRY).validate(payload)
