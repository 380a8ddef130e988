import random
import subprocess
import sys

import pytest

from gridtrack import InputError
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings

NETWORK = '[network]\ncase = "grid.m"\npoints = "points.csv"\n'
FULL = (
    NETWORK
    + """
[estimator]
method = "dc"
zero_injection = [7, "8"]
[mqtt]
prefix = "süd/grid"
port = 1884
[state]
path = "var/state.db"
[[input]]
topic = "plant/+"
points = { v1 = "a.b[0]" }
"""
)


@pytest.fixture
def load(tmp_path):
    for name in ("grid.m", "points.csv"):
        (tmp_path / name).touch()

    def write_and_load(text, **environment):
        path = tmp_path / "gridtrack.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_settings(path, environment)

    return write_and_load


def problems(load, text, **environment):
    with pytest.raises(InputError) as caught:
        load(text, **environment)
    return caught.value.problems


def test_defaults_and_paths_relative_to_the_file(load, tmp_path):
    settings = load(NETWORK)
    assert (settings.mqtt.host, settings.mqtt.port) == ("127.0.0.1", 1883)
    assert (settings.http.host, settings.http.port) == ("127.0.0.1", 9750)
    assert settings.state.path is None
    assert settings.network.case == tmp_path / "grid.m"
    assert load(FULL).state.path == tmp_path / "var/state.db"
    assert load(FULL).estimator.zero_injection == [7, "8"]


@pytest.mark.parametrize(
    "saved",
    [
        FULL.encode("utf-8-sig"),
        FULL.encode("utf-16"),
        FULL.encode("cp1252"),
        FULL.replace("\n", "\r\n").encode(),
        FULL.replace("[mqtt]", "[MQTT]").replace("port =", "  Port\t=").encode(),
        FULL.replace("1884", '"1884"').replace('"dc"', '"DC"').encode(),
        FULL.replace("1884", "1884.0").replace("zero_injection", "zero-injection").encode(),
    ],
)
def test_a_config_as_people_save_it_equals_the_clean_one(load, saved):
    assert load(saved) == load(FULL)


def test_every_problem_is_listed_at_once(load):
    found = problems(
        load,
        """
        host = "x"
        [network]
        case = "absent.m"
        [estimater]
        [estimator]
        method = "ful"
        false_alarm_rate = 2
        [mqtt]
        prot = 1
        port = 70000
        prefix = "a/#"
        [[input]]
        topic = "a/#/b"
        format = "villas"
        each = "a..b"
        """,
        GRIDTRACK_HTTP__PORT="many",
        GRIDTRACK_MQT__PORT="1",
    )
    expected = [
        "key 'host' belongs under [mqtt] or [http]",
        "unknown section [estimater]; did you mean 'estimator'?",
        "GRIDTRACK_MQT__PORT: no section 'mqt' to override; did you mean 'mqtt'?",
        "absent.m: No such file",
        "[estimator] method: 'ful' is not one of full, decoupled, dc",
        "[estimator] false_alarm_rate",
        "[mqtt] unknown key 'prot'; did you mean 'port'?",
        "[mqtt] port: 70000 is not a whole number from 1 to 65,535",
        "[mqtt] prefix",
        "[http] port: 'many' is not a whole number from 0 to 65,535 (from GRIDTRACK_HTTP__PORT)",
        "[[input]] 1 topic",
        "each: has no meaning",
        "format 'villas' needs a table",
        "each: 'a..b' is not a path",
    ]
    assert len(found) == len(expected)
    for text, problem in zip(expected, found, strict=True):
        assert text in problem


def test_the_environment_overrides_keys_of_every_type(load):
    settings = load(
        FULL,
        GRIDTRACK_MQTT__PORT="1999",
        GRIDTRACK_MQTT__USERNAME="007",
        GRIDTRACK_MQTT__PASSWORD="1234",
        GRIDTRACK_MQTT__PROTOCOL="5",
        GRIDTRACK_OUTPUT__BUS_TOPICS="False",
        GRIDTRACK_ESTIMATOR__ZERO_INJECTION="[1, 2]",
        GRIDTRACK_ESTIMATOR__QUIET_S="0.5",
        GRIDTRACK_PORT="tcp://set-by-kubernetes",
    )
    mqtt = settings.mqtt
    assert (mqtt.port, mqtt.username, mqtt.password, mqtt.protocol) == (1999, "007", "1234", "5")
    assert settings.output.bus_topics is False
    assert (settings.estimator.zero_injection, settings.estimator.quiet_s) == ([1, 2], 0.5)


def test_a_password_is_never_shown(load):
    start = f'{NETWORK}[mqtt]\nusername = "u"\n'
    assert "hunter2" not in repr(load(f'{start}password = "hunter2"'))
    for line in ("password = hunter2", 'password = ["hunter2"]', 'pasword = "hunter2"'):
        assert "hunter2" not in str(problems(load, start + line))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("host = localhost", "put text in quotes"),
        ("host = “localhost”", "straight quotes"),
        ('ca_file = "C:\\Users\\ca.pem"', "Windows path"),
        ("keepalive_s = 1,5", "decimal point"),
        ("tls = True", "lower case"),
        ("port: 1", "key = value"),
    ],
)
def test_a_syntax_error_names_its_line_and_likely_cause(load, line, hint):
    [problem] = problems(load, f"{NETWORK}[mqtt]\n{line}\n")
    assert "line 5" in problem
    assert hint in problem


def test_mapped_ids_are_checked_against_the_tables(site):
    site.configure(more='[[input]]\ntopic = "a"\npoints = {pf77 = "x"}\nswitches = {brnch-1 = "y"}')
    with pytest.raises(InputError) as caught:
        load_grid(site.settings())
    assert "did you mean 'pf7'" in caught.value.problems[0]
    assert "did you mean 'branch-1'" in caught.value.problems[1]


def test_fuzzed_configs_load_or_are_refused(load):
    chance = random.Random(1)
    junk = ["nan", "-1", "[]", "[[1]]", "{}", '""', '"\\u0000"', "true", "1979-05-27", "9" * 5000]
    junk += ['"~nobody-here/x"', f'"{"x" * 5000}"', "[" * 2000, '"{a"', "{a = {b = 1}}", "inf"]
    refused = 0
    for _ in range(600):
        lines = FULL.splitlines()
        at = chance.randrange(len(lines))
        lines[at] = f"{lines[at].partition('=')[0].strip('[]')} = {chance.choice(junk)}"
        data = bytearray("\n".join(lines).encode())
        if chance.random() < 0.3:
            data[chance.randrange(len(data))] = chance.randrange(256)
        try:
            load(bytes(data))
        except InputError:
            refused += 1
    assert 400 < refused < 600


def test_settings_load_without_numba():
    code = "import sys, gridtrackd.config.settings; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
