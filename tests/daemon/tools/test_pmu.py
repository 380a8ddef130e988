"""IEEE C37.118, against tshark, a public capture and sockets."""

import asyncio
import contextlib
import itertools
import math
import random
import re
import shutil
import struct
import subprocess
import threading
import xml.etree.ElementTree as xml

import pytest

from gridtrackd.config.inputs import PmuSettings
from gridtrackd.tools.pmu.alignment import Aligner
from gridtrackd.tools.pmu.channels import Sampler, channels
from gridtrackd.tools.pmu.frames import Command, Frame, FrameError, Kind, Splitter, command_frame
from gridtrackd.tools.pmu.layout import Layout, Phasor, Station, read_layout, write_layout
from gridtrackd.tools.pmu.server import SimulatedStream
from tests.support.broker import HOST, free_port, needs_mosquitto, wait_until
from tests.support.harness import Probe
from tests.support.paths import SAMPLES
from tests.support.process import Command as Process
from tests.support.wire import phasor_run
from tests.support.wire.memory_cap import needs_linux, output_under_cap

CAPTURE = SAMPLES / "public-cases" / "c37118-four-pmus.bin"
SECOND = 1_766_200_000
needs_tshark = pytest.mark.skipif(
    not (shutil.which("tshark") and shutil.which("text2pcap")), reason="needs tshark"
)


def decoded(data, chunk=1460):
    """The layout, and a sample of every channel for each data frame."""
    splitter, samples, layout = Splitter(), [], None
    for at in range(0, len(data), chunk):
        for frame in splitter.feed(data[at : at + chunk]):
            if frame.kind == Kind.CONFIG_2:
                layout = read_layout(frame.body)
                named = {name: one for name, one in channels(layout).items() if one}
                sampler = Sampler(layout, named, 26e-6)
            elif frame.kind == Kind.DATA and layout:
                samples.append(sampler.read(frame))
    return layout, samples


def dissected(data, folder):
    """tshark's lines for each frame, as (field, text, value)."""
    packets, at = [], 0
    while at + 4 <= len(data):
        size = int.from_bytes(data[at + 2 : at + 4])
        packets.append(f"000000 {data[at : at + size].hex(' ')}\n")
        at += size
    (folder / "frames.txt").write_text("".join(packets))
    run = {"check": True, "capture_output": True, "cwd": folder}
    subprocess.run(["text2pcap", "-T", "4712,50000", "frames.txt", "frames.pcap"], **run)
    pdml = subprocess.run(["tshark", "-n", "-r", "frames.pcap", "-T", "pdml"], **run).stdout
    assert b"_ws.malformed" not in pdml
    return [
        [(one.get("name"), one.get("showname", ""), one.get("show")) for one in proto.iter("field")]
        for proto in xml.fromstring(pdml).iterfind("packet/proto[@name='synphasor']")
    ]


def shown(frame, field):
    return [(text, value) for name, text, value in frame if name == f"synphasor.{field}"]


def compare_with_tshark(data, folder):
    """Return how many values agreed, to the three decimals that tshark prints."""
    (layout, samples), frames, count = decoded(data), dissected(data, folder), 0
    assert {value for frame in frames for _, value in shown(frame, "checksum.status")} == {"1"}
    data_frames = [frame for frame in frames if shown(frame, "data.status")]
    for sample, frame in zip(samples, data_frames, strict=True):
        ours, theirs = [], []
        for station in layout.stations:
            for phasor in station.phasors:
                parts = ("abs", "deg", "real", "imag")
                ours += [sample.values[f"{station.id}/{phasor.name}.{part}"] for part in parts]
        for text, _ in shown(frame, "phasor"):
            numbers = re.findall(
                r"[-+]?\d+\.\d+", text.rpartition('"')[2].replace("j", "").replace("+ ", "+")
            )
            theirs += map(float, numbers[:4])
        for station in layout.stations:
            ours += [sample.values[f"{station.id}/{name}"] for name in station.analogs]
        theirs += [
            float(re.search(r"-?[\d.]+", text.rpartition('"')[2])[0])
            for text, _ in shown(frame, "analog_value")
        ]
        ours += [sample.values[f"{station.id}/FREQ"] for station in layout.stations]
        for name, text, value in frame:
            if name == "synphasor.actual_frequency_value":
                theirs.append(float(value))
            elif name == "synphasor.frequency_deviation_from_nominal":
                theirs.append(float(re.search(r"([\d.]+)Hz\)", text)[1]))
        ours.append(1000 * (sample.time % 1))
        theirs.append(float(shown(frame, "fracsec_ms")[0][1]))
        assert ours == pytest.approx(theirs, abs=2e-3, rel=1e-6)
        count += len(ours)
    return count


def station(number_format, **more):
    phasors = (Phasor("VA", False, 9.15527), Phasor("IA", True, 0.45776))
    digitals = ("Q0", "Q1", *[""] * 14)
    return Station(
        f"S{number_format}", number_format + 1, number_format, phasors, ("P",), digitals, **more
    )


def stream(stations, *rows, time_quality=0):
    layout = Layout(1_000_000, tuple(stations), 50)
    frames = [Frame(Kind.CONFIG_2, 1, SECOND, 0, write_layout(layout))]
    for number, row in enumerate(rows):
        frames.append(
            Frame(Kind.DATA, 1, SECOND, 20_000 * number, layout.data.pack(*row), time_quality)
        )
    return b"".join(frame.encode() for frame in frames)


def row_of(number_format, status=0):
    phasors = [14635, -20944, 1092, 5236]
    if number_format & 2:
        phasors = [133987.5, -2.0944, 499.875, 0.5236]
    frequency = [50.02, 0.5] if number_format & 8 else [20, 50]
    return [status, *phasors, *frequency, 12.5 if number_format & 4 else -12, 0b10]


@needs_tshark
@pytest.mark.skipif(not CAPTURE.exists(), reason="needs the public cases beside the repository")
def test_the_public_capture_decodes_to_tsharks_values(tmp_path):
    layout, samples = decoded(CAPTURE.read_bytes())
    assert (len(layout.stations), layout.rate, len(samples)) == (4, 50, 1342)
    assert compare_with_tshark(CAPTURE.read_bytes(), tmp_path) > 100_000


@needs_tshark
def test_all_sixteen_number_formats_decode_to_tsharks_values(tmp_path):
    row = [number for number_format in range(16) for number in row_of(number_format)]
    assert compare_with_tshark(stream(map(station, range(16)), row, row), tmp_path) == 2 * 161


@needs_tshark
def test_tshark_takes_the_simulators_frames_and_the_bridges_commands(site, tmp_path):
    points = {"v1": "A/V.abs", "q4": "A/V.deg", "p4": "B/P"}
    settings = PmuSettings(HOST, id=7, points=points, switches={"branch-7": "B/Q0"})
    served = SimulatedStream(settings, site.points, 50)
    data = b"".join(command_frame(7, command, SECOND) for command in Command)
    data += served.config_frame(Kind.CONFIG_1, SECOND) + served.config_frame(Kind.CONFIG_2, SECOND)
    data += served.data_frame(
        SECOND + 0.02, {"v1": 1.06, "q4": 190.0, "p4": -47.8}, {"branch-7": True}
    )
    assert compare_with_tshark(data, tmp_path) == 8
    [sample] = decoded(data)[1]
    values = [sample.values[name] for name in (*points.values(), "B/Q0")]
    assert values == pytest.approx([1.06, -170, -47.8, 1])


def test_integers_are_scaled_and_absent_values_are_not_numbers():
    absent = [0, 0, -0x8000, 1092, 5236, -0x8000, 0, -0x8000, 0]
    first, second = decoded(stream([station(1, nominal_hz=60)], row_of(1), absent), chunk=1)[1]
    names = ("VA.abs", "VA.arg", "FREQ", "DFREQ", "P", "Q0", "Q1")
    expected = [14635 * 9.15527, -2.0944, 60.02, 0.5, -12, 0, 1]
    assert [first.values[f"S1/{name}"] for name in names] == pytest.approx(expected)
    assert [name for name in names if math.isnan(second.values[f"S1/{name}"])] == [*names[:3], "P"]


@pytest.mark.parametrize(
    ("status", "time_quality", "trusted"),
    [
        *[(0, 0, "abs deg"), (0x0800, 0x20, "abs deg"), (3 << 6, 5, "abs deg")],
        *[
            (0x2000, 0, "abs"),
            (0x1000, 0, "abs"),
            (4 << 6, 0, "abs"),
            (0, 6, "abs"),
            (0, 15, "abs"),
        ],
        *[(0x4000, 0, ""), (0x8000, 0, "")],
    ],
)
def test_status_and_time_quality(status, time_quality, trusted):
    [sample] = decoded(stream([station(15)], row_of(15, status), time_quality=time_quality))[1]
    usable = [part for part in ("abs", "deg") if not math.isnan(sample.values[f"S15/VA.{part}"])]
    assert usable == trusted.split()


def test_a_damaged_frame_is_left_out_and_the_next_is_found():
    data = bytearray(b"\x01\xaa\xff" + stream([station(15)], *[row_of(15)] * 3))
    data[-60] ^= 1
    assert [round(sample.time - SECOND, 2) for sample in decoded(bytes(data))[1]] == [0, 0.04]


def test_fuzzed_frames_give_samples_or_a_frame_error():
    chance, outcomes = random.Random(1), {"read": 0, "refused": 0}
    whole = stream(map(station, (0, 1, 15)), row_of(0) + row_of(1) + row_of(15))
    for _ in range(3000):
        frames = Splitter().feed(whole)
        body = bytearray(frames[which := chance.randrange(2)].body)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(min(len(body), chance.choice((40, 2000))))
            body[at : at + 1] = chance.randbytes(chance.choice((1, 1, 1, 1, 0, 2)))
        frames[which] = frames[which]._replace(body=bytes(body))
        data = bytearray(b"".join(frame.encode() for frame in frames))  # with right checksums
        if chance.random() < 0.2:
            data[chance.randrange(len(data))] = chance.choice((0xAA, chance.randrange(256)))
        try:
            for sample in decoded(bytes(data), chance.randint(1, 2000))[1]:
                assert not any(map(math.isinf, sample.values.values()))
                outcomes["read"] += 1
        except FrameError:
            outcomes["refused"] += 1
    assert min(outcomes.values()) > 500


@needs_linux
def test_endless_or_overstated_input_is_refused_under_a_memory_cap():
    prepare = "from gridtrackd.tools.pmu import frames, layout\n"
    then = r"""
for pattern in (b"\0", b"\xaa", b"\xaa\x01\xff\xff"):
    splitter = frames.Splitter()
    try:
        for reads in range(10**4):
            splitter.feed(pattern * (65_536 // len(pattern)))
    except frames.FrameError:
        print(reads < 4)
try:
    layout.read_layout(b"\xff" * 65_000)
except frames.FrameError:
    print(True)
"""
    assert output_under_cap(prepare, then, 20) == ["True"] * 4


def test_streams_are_aligned_by_time_whatever_their_rates():
    aligner = Aligner()

    def add(unit, time, now=0):
        aligner.add(unit, time, {f"u{unit}": time}, now + 1)
        return [(instant.time, *instant.values) for instant in aligner.pop_ready(now)]

    assert add(0, 1.00) + add(1, 1.00) == [(1.00, "u0"), (1.00, "u1")]
    assert add(0, 1.02) + add(0, 1.04) == []
    assert add(1, 1.040001) == [(1.02, "u0"), (1.04, "u0", "u1")]
    assert add(0, 1.06) + add(0, 1.08, now=1) == [(1.06, "u0")], "it waits only so long"
    assert add(1, 1.06, now=1) == [(1.06, "u1")], "what is late is not lost"
    aligner.drop(1)
    assert add(0, 1.10, now=1) == [(1.08, "u0"), (1.10, "u0")]


@contextlib.contextmanager
def unit(answer):
    """A server. `answer(connection number, command)` gives its bytes, or None to hang up."""
    numbers, loop = itertools.count(), asyncio.new_event_loop()

    async def serve(reader, writer):
        number = next(numbers)
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while (data := answer(number, (await reader.readexactly(18))[15])) is not None:
                writer.write(data)

    server = loop.run_until_complete(asyncio.start_server(serve, HOST, 0))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield server.sockets[0].getsockname()[1]
    loop.call_soon_threadsafe(server.close)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()


def test_the_bridge_rides_out_hang_ups_silence_and_a_new_configuration(site, broker):
    def answer(connection, command):
        number_format = 15 if connection < 2 else 1
        statuses = {1: [0, 0x0400, 0], 2: [0x2000]}.get(connection, [0x8000])
        rows = (row_of(number_format, status) for status in statuses)
        config, *frames = Splitter().feed(
            stream([Station(**vars(station(number_format)) | {"name": "S"})], *rows)
        )
        if command == Command.START:
            return b"".join(frame._replace(second=SECOND + connection).encode() for frame in frames)
        only_config_1 = connection == 2
        asked = Kind.CONFIG_1 if command == Command.SEND_CONFIG_1 else Kind.CONFIG_2
        if only_config_1 and asked == Kind.CONFIG_2:
            return b""
        return config._replace(kind=asked).encode() if connection else None

    with unit(answer) as port, Probe(broker.port, ["measurement", "switch/#"]) as probe:
        section = f'[[pmu]]\nhost = "{HOST}"\nport = {port}\nsilence_s = 1\n'
        section += 'switches = { branch-7 = "S/Q1" }\n'
        section += 'points = { v1 = "S/VA.abs", q4 = "S/VA.arg", p4 = "S/Pp" }'
        with Process(
            site.folder / "log", "pmu", site.configure(broker.port, section).config
        ) as bridge:
            probe.expect("measurement", time=SECOND + 3)
            assert bridge.interrupt() == 0
    bad = {"value": None, "quality": "bad"}
    first = {"v1": 133987.5, "q4": struct.unpack("f", struct.pack("f", -2.0944))[0]}
    assert [scan["values"] for scan in probe.heard("measurement")][:4] == [
        *(first, first, {"v1": pytest.approx(14635 * 9.15527), "q4": bad}, {"v1": bad, "q4": bad})
    ]
    assert [event["closed"] for event in probe.heard("switch/branch-7")][:2] == [True, None]
    for told in ("closed the connection", "has changed", "is silent", "did you mean 'S/P'"):
        assert told in bridge.output


def test_the_simulators_channels_are_listed_and_slips_are_named(site, broker, cli):
    section = f'[[pmu]]\nhost = "{HOST}"\nport = {free_port()}\npoints = {{ v1 = "A/V.abs" }}'
    assert "no [[pmu]]" in cli("pmu", site.configure(broker.port).config).err
    site.configure(broker.port, section.replace("v1", "v99"))
    assert re.search(r"line \d+: .* unknown id 'v99'", cli("pmu", site.config).err)
    site.configure(broker.port, section.replace("A/", f"{'A' * 17}/"))
    assert "at most 16" in cli("simulate", site.config, "--pmu").err
    site.configure(broker.port, section)
    assert "Connection refused" in cli("pmu", site.config, "--list").err
    with Process(site.folder / "log", "simulate", site.config, "--pmu"):
        wait_until(lambda: "A/V.abs  A/V.deg  voltage" in cli("pmu", site.config, "--list").out)


@needs_mosquitto
def test_phasors_go_from_the_simulator_through_the_bridge_to_estimates(tmp_path):
    result = phasor_run.run(tmp_path, "case14", rate=25, seconds=5)
    assert result["readings_shed"] == result["readings_refused"] == 0
    assert result["scans_settled"] > 10
    assert result["final_error_pu"] < 0.01
