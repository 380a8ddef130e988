"""Neighbours' estimates as input, up to two daemons that feed each other."""

import contextlib
import json
import shlex

import numpy as np
import pytest

from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from gridtrackd.ingest.backlog import Backlog, Clock
from gridtrackd.ingest.decoder import Decoder
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import encode, estimate_payload
from gridtrackd.output.sizing import encode_table
from tests.support.broker import wait_until
from tests.support.grids import CONFIG, Grid
from tests.support.harness import Probe
from tests.support.manual import OBSERVABILITY, blocks
from tests.support.payloads import NOW
from tests.support.process import Command

TOPIC = "grid/low/estimate"
HIGH, LOW = (load_settings(CONFIG / "two-areas" / f"{area}.toml", {}) for area in ("high", "low"))


@pytest.fixture(scope="module")
def sent():
    """The low side's estimate, at a load that the case file does not know."""
    grid = Grid(*load_grid(LOW)[:2], load_scale=1.1)
    estimate = grid.estimate(grid.scan(), external=LOW.external.options())
    return json.loads(encode(estimate_payload(estimate))) | {"time": NOW - 30}


def decoded(payload, topic=TOPIC, decoder=None):
    data = payload if isinstance(payload, bytes) else encode(payload)
    return (decoder or Decoder(HIGH, *load_grid(HIGH)[:2])).decode(topic, data, NOW, retained=True)


def with_values(offer, column):
    return [int(bus) for bus in np.array(offer.bus_ids)[np.isfinite(getattr(offer, column))]]


def test_only_what_the_neighbour_meters_is_offered(sent):
    (offer,) = decoded(sent)
    assert offer.time == NOW - 30
    assert with_values(offer, "vm_pu") == list(range(4, 15))
    assert with_values(offer, "p_mw") == with_values(offer, "q_mvar") == list(range(6, 15))
    assert decoded(sent | {"settled": False}) == []
    (offer,) = decoded(sent | {"method": "dc"})
    assert with_values(offer, "p_mw") and not with_values(offer, "vm_pu")


def test_a_split_estimate_offers_the_same(sent, monkeypatch):
    monkeypatch.setattr("gridtrackd.output.sizing.MAX_PAYLOAD_BYTES", 800)
    parts, decoder = encode_table(TOPIC, sent, "bus"), Decoder(HIGH, *load_grid(HIGH)[:2])
    assert len(parts) > 2
    offers = [decoded(data, topic, decoder)[0] for topic, data in 2 * parts][len(parts) :]
    assert sorted(bus for offer in offers for bus in with_values(offer, "p_mw")) == [*range(6, 15)]


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ({"schema": 2}, {}, "malformed"),
        ({"settled": "yes"}, {}, "malformed"),
        ({"time": None}, {}, "bad_time"),
        ({"time": NOW + 1e6}, {}, "future_time"),
        ({}, {"p_mw": [1.0]}, "malformed"),
        ({}, {"rests_on_pseudo": []}, "malformed"),
        ({}, {"vm_pu": 14 * ["1"]}, "malformed"),
        ({}, {"vm_pu": 14 * [33.0]}, "bad_value"),
        ({}, {"q_mvar": 14 * [1e300]}, "bad_value"),
        ({}, {"id": 14 * ["x"]}, "unknown_id"),
    ],
)
def test_a_malformed_estimate_is_refused(sent, header, columns, cause):
    (refusal,) = decoded(sent | header | {"bus": sent["bus"] | columns})
    assert refusal.cause == cause


def test_damaged_bytes_never_raise(sent):
    rng, decoder = np.random.default_rng(0), Decoder(HIGH, *load_grid(HIGH)[:2])
    kinds = set()
    for _ in range(500):
        data = bytearray(encode(sent))
        data[rng.integers(len(data))] = rng.choice(list(b'\xff"[]{},e-09'))
        kinds |= {type(event).__name__ for event in decoded(bytes(data), decoder=decoder)}
    assert kinds == {"Offer", "Refusal"}


def test_the_backlog_keeps_a_few_and_the_newest_of_each_part(sent):
    metrics = Metrics()
    backlog = Backlog(HIGH, *load_grid(HIGH)[:2], metrics, Clock(lambda: NOW))
    for time in (1, 2, 3, 4, 6, 5):
        for topic in (TOPIC, f"{TOPIC}/part/2"):
            assert not backlog.receive(topic, encode(sent | {"time": time}), False)
    assert backlog.receive(TOPIC, b"{", False) and backlog.receive(f"{TOPIC}/part/x", b"{}", False)
    offers = backlog.next_work(0).events
    assert [offer.time for offer in offers] == [1, 1, 2, 2, 3, 3, 6, 6]
    assert not backlog.next_work(0).events
    count = metrics.registry.get_sample_value
    assert count("gridtrack_neighbour_estimates_total") == 12
    assert count("gridtrack_readings_refused_total", {"reason": "malformed"}) == 1


def test_configs_that_cannot_share_a_simulator_are_refused(cli, examples):
    high, low = (examples / "two-areas" / f"{area}.toml" for area in ("high", "low"))
    assert "prefix 'grid/high' too" in cli("simulate", high, high).err
    assert "its network" in cli("simulate", high, "config/ieee14-substations/gridtrack.toml").err
    table = low.with_suffix(".csv")
    table.write_text(table.read_text().replace("v6,", "v1,"))
    assert "another point named 'v1'" in cli("simulate", high, low).err


def test_two_daemons_each_take_the_others_estimate(cli, examples, broker, monkeypatch):
    monkeypatch.setenv("GRIDTRACK_MQTT__PORT", str(broker.port))
    monkeypatch.setenv("GRIDTRACK_HTTP__PORT", "0")
    script = next(block for block in blocks(OBSERVABILITY, "sh") if "&" in block)
    *daemons, simulate, contingency = (shlex.split(line)[1:] for line in script.splitlines())
    for config in (examples / "two-areas").glob("*.toml"):  # leaves only the neighbour to ask
        config.write_text(config.read_text().replace("[external]", "[external]\nfrom_case = false"))

    with contextlib.ExitStack() as stack:
        probe = stack.enter_context(Probe(broker.port))
        probe.client.subscribe("grid/+/estimate", 1)
        high, recording = daemons[0][1], examples / "high.jsonl"
        commands = [*(line[:-1] for line in daemons), ["record", high, recording]]
        running = [
            stack.enter_context(Command(examples / f"{number}.log", *arguments))
            for number, arguments in enumerate(commands)
        ]
        for command in running:
            command.says(r"\bconnected|Recording")

        def both_are_whole(after):
            last = [probe.heard(f"grid/{area}/estimate")[-1:] for area in ("high", "low")]
            return all(one and one[0]["observable"] and one[0]["seq"] > after for one in last)

        steady = "--rate", 10, "--noise", 0, "--load-swing", 0
        simulator = stack.enter_context(Command(examples / "sim.log", *simulate[:-2], *steady))
        wait_until(lambda: both_are_whole(after=3))
        assert simulator.interrupt() == 0
        study = json.loads(cli(*contingency, "--json").out)
        assert running[-1].interrupt() == 0

    grid = Grid(*load_grid(HIGH)[:2])
    replayed = json.loads(cli("replay", high, recording, "--json").out.splitlines()[-1])
    for estimate, guessed in (
        (probe.heard("grid/high/estimate")[-1], [8, 10, 11, 12, 13, 14]),
        (probe.heard("grid/low/estimate")[-1], [1, 2, 3]),
        (replayed, [8, 10, 11, 12, 13, 14]),
    ):
        bus = estimate["bus"]
        assert (np.flatnonzero(bus["rests_on_pseudo"]) + 1).tolist() == guessed
        assert bus["vm_pu"] == pytest.approx(grid.vm_pu, abs=1e-6)
        assert np.ptp(bus["va_deg"] - grid.va_deg) < 1e-4
    assert "grid/high/estimate" in study["source"]
    after = grid.but(opened=("branch-3",))
    assert study["outages"][0]["bus"]["vm_pu"] == pytest.approx(after.vm_pu, abs=1e-6)
