"""Decoding in one call, and a seeded source of malformed messages."""

import json

from gridtrackd.ingest.decoder import Decoder
from gridtrackd.ingest.events import Batch, Reading, Refusal, SwitchEvent

NOW = 1_766_200_000.0


class Decoded:
    def __init__(self, site, topic, payload, retained=False):
        decoder = Decoder(site.settings(), site.network, site.points)
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        events = decoder.decode(topic, data, NOW, retained)
        switches = [event for event in events if isinstance(event, SwitchEvent)]
        self.switches = [(*one[:2], one.time if one.time == one.time else None) for one in switches]
        refusals = [event for event in events if isinstance(event, Refusal)]
        self.refused = {refusal.cause: refusal.count for refusal in refusals}
        self.reasons = " ".join(map(decoder.explain, refusals))
        self.readings = []  # id, value, time, sigma or None, good
        for event in events:
            if isinstance(event, Reading | Batch):
                batch = Batch.of([event]) if isinstance(event, Reading) else event
                columns = (column.tolist() for column in vars(batch.readings).values())
                for point, value, time, sigma, good in zip(*columns, strict=True):
                    sigma, time = sigma if sigma == sigma else None, time if time == time else None
                    self.readings.append((site.points.ids[point], value, time, sigma, good))


# Topic below the prefix, payload, cause.
MALFORMED = [
    *(
        ("measurement/v1", payload, cause)
        for cause, payloads in {
            "bad_value": [
                *(b"NaN", b"nan", b"-Infinity", b"1e999", b"9" * 400, b"true", b"null", b'"1.0"'),
                *(b"[1]", b'{"value": NaN}', b'{"value": "1"}', b'{"value": null}', b"high"),
                *(b'{"value": 1e300}', b'{"value": {"value": 1}}', b'"\\ud800"'),
            ],
            "malformed": [b"", b"\xff\xfe", b'{"value": 1', b"1,5", b'{"valu": 1}', b"1 2", b"1_0"],
            "bad_sigma": [
                b'{"value": 1, "sigma": %s}' % sigma
                for sigma in (b"0", b"-1", b"NaN", b"1e-300", b"1e300", b'"1"', b"true")
            ],
            "bad_time": [
                b'{"value": 1, "time": %s}' % time
                for time in (b'"noon"', b"-5", b"NaN", b"true", b"[]", b"1e300", b"9" * 400)
            ],
            "future_time": [
                b'{"value": 1, "time": %s}' % time
                for time in (b"9e9", b"9e12", b'"2999-01-01T00:00:00Z"')
            ],
            "bad_quality": [b'{"value": 1, "quality": 0}', b'{"value": 1, "quality": "purple"}'],
            "too_deep": [b"[" * 2000, b'{"value": 1, "a": %s}' % (b"[" * 40 + b"]" * 40)],
        }.items()
        for payload in payloads
    ),
    ("measurement/nobody", b"1.0", "unknown_id"),
    ("measurement/", b"1.0", "unknown_id"),
    ("measurement", b"1.0", "malformed"),
    ("measurement", b'{"values": [1]}', "malformed"),
    ("measurement", b'[{"value": 1}]', "malformed"),
    ("measurement", b'{"values": {"v1": NaN}}', "bad_value"),
    ("measurement", b'{"values": {"\\ud800": 1}}', "unknown_id"),
    ("measurement", b'{"values": {"\xff": 1}}', "malformed"),
    ("measurement", b'{"time": 9e9, "values": {"v1": 1}}', "future_time"),
    ("measurement", b'{"time": NaN, "values": {"v1": 1}}', "bad_time"),
    ("measurement", b'[{"id": "v1", "value": 1, "sigma": 0}]', "bad_sigma"),
    ("switch/branch-1", b"ajar", "bad_value"),
    ("switch/branch-1", b"2", "bad_value"),
    ("switch/branch-1", b"", "malformed"),
    ("switch/branch-1", b'{"open": true}', "malformed"),
    ("switch/branch-1", b'{"closed": false, "time": 9e9}', "future_time"),
    ("switch/branch-99", b"open", "unknown_id"),
]


def malformed(chance):
    """A listed one, a good one cut short, or bytes that are not text."""
    kind = chance.random()
    if kind < 0.6:
        return chance.choice(MALFORMED)[:2]
    topic = chance.choice(["measurement", "measurement/p4", "switch/branch-3"])
    whole = b'{"closed": false, "value": 5.5, "values": {"p4": 900.0}}'
    if kind < 0.8:
        return topic, whole[: chance.randrange(len(whole))]
    return topic, b"\xff" + chance.randbytes(chance.randrange(80))
