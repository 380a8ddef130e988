"""A scripted Sparkplug edge node, with two encoders that share nothing with the daemon."""

import json
import os
import shutil
import struct
import subprocess
import time

import pytest

from tests.support.paths import ROOT

TYPES = {"Int8": 1, "Int16": 2, "Int32": 3, "Int64": 4, "UInt32": 7, "UInt64": 8, "Float": 9}
TYPES |= {"Double": 10, "Boolean": 11, "String": 12}
_TAHU = """
const codec = require("sparkplug-payload").get("spBv1.0");
require("readline").createInterface({input: process.stdin}).on("line", (line) => {
  const asked = JSON.parse(line);
  console.log(JSON.stringify(typeof asked === "string"
    ? codec.decodePayload(Buffer.from(asked, "hex"))
    : Buffer.from(codec.encodePayload(asked)).toString("hex")));
});
"""


class Tahu:
    """Eclipse Tahu's JavaScript codec, which `.ci/run` installs."""

    def __enter__(self):
        folders = [str(ROOT / ".venv/peers/node_modules"), os.environ.get("NODE_PATH", "")]
        options = {"env": os.environ | {"NODE_PATH": os.pathsep.join(folders)}, "text": True}
        probe = ["node", "-e", 'require("sparkplug-payload")']
        if (
            not shutil.which("node")
            or subprocess.run(probe, capture_output=True, **options).returncode
        ):
            assert os.environ.get("CI") != "true", "CI must test against sparkplug-payload"
            pytest.skip("needs Node and npm's sparkplug-payload")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._node = subprocess.Popen(["node", "-e", _TAHU], **pipes, **options)
        return self

    def __exit__(self, *_):
        self._node.communicate()

    def encode(self, payload):
        return bytes.fromhex(self._ask(payload))

    def decode(self, data):
        return self._ask(data.hex())

    def _ask(self, question):
        print(json.dumps(question), file=self._node.stdin, flush=True)
        return json.loads(self._node.stdout.readline())


def _varint(number):
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


def _field(number, value):
    if isinstance(value, bytes):
        return _varint(number << 3 | 2) + _varint(len(value)) + value
    return b"" if value is None else _varint(number << 3) + _varint(int(value))


def _metric(metric):
    kind, value = metric["type"], metric["value"]
    data = _field(1, metric["name"].encode() if "name" in metric else None)
    for number, key in ((2, "alias"), (3, "timestamp"), (5, "isHistorical")):
        data += _field(number, metric.get(key))
    data += _field(4, TYPES[kind] if "name" in metric else None)
    for key, one in metric.get("properties", {}).items():
        code = _field(1, TYPES["Int32"]) + _field(3, one["value"] % 2**32)
        data += _field(9, _field(1, key.encode()) + _field(2, code))
    if value is None:
        return data + _field(7, True)
    if kind in ("Float", "Double"):
        return data + (
            b"\x65" + struct.pack("<f", value)
            if kind == "Float"
            else b"\x69" + struct.pack("<d", value)
        )
    if kind in ("Boolean", "String"):
        return data + (_field(14, value) if kind == "Boolean" else _field(15, value.encode()))
    return data + (_field(11, value % 2**64) if "64" in kind else _field(10, value % 2**32))


def encode(payload):
    """Tahu's form of a payload, written from the specification for machines without Node."""
    metrics = b"".join(_field(2, _metric(metric)) for metric in payload.get("metrics", ()))
    return _field(1, payload.get("timestamp")) + metrics + _field(3, payload.get("seq"))


def quality(code):
    return {"properties": {"Quality": {"type": "Int32", "value": code}}}


class EdgeNode:
    """Each method returns a topic and a payload. Data go by alias alone."""

    def __init__(self, encode=encode, name="rtu", clock=time.time):
        self.encode, self.name, self.clock = encode, name, clock
        self.seq, self.session, self.aliases, self.time_ms = 0, 0, {}, 0

    def birth(self, values, device="", **more):
        metrics = []
        if not device:
            self.seq, self.aliases = 0, {}
            metrics = [
                self._session(),
                {"name": "Node Control/Rebirth", "type": "Boolean", "value": False},
            ]
        for name, value in values.items():
            self.aliases[device, name] = len(self.aliases)
            metrics.append({"name": name} | self._metric(device, name, value) | more)
        return self._message("BIRTH", device, metrics)

    def data(self, values, device="", **more):
        return self._message(
            "DATA", device, [self._metric(device, *one) | more for one in values.items()]
        )

    def death(self, device=""):
        if device:
            return self._message("DEATH", device, [])
        will = f"spBv1.0/plant/NDEATH/{self.name}", self.encode({"metrics": [self._session()]})
        self.session += 1
        return will

    def _session(self):
        return {"name": "bdSeq", "type": "Int64", "value": self.session}

    def _metric(self, device, name, value):
        kind, value = (
            value
            if isinstance(value, tuple)
            else ("Boolean" if isinstance(value, bool) else "Double", value)
        )
        return {"alias": self.aliases[device, name], "type": kind, "value": value}

    def _message(self, kind, device, metrics):
        topic = (
            f"spBv1.0/plant/D{kind}/{self.name}/{device}"
            if device
            else f"spBv1.0/plant/N{kind}/{self.name}"
        )
        self.time_ms = max(round(1000 * self.clock()), self.time_ms + 1)
        payload = {"timestamp": self.time_ms, "metrics": metrics, "seq": self.seq}
        self.seq = (self.seq + 1) % 256
        return topic, self.encode(payload)
