"""Outages, sessions, credentials and TLS, against Mosquitto."""

import shutil
import signal
import socket
import subprocess
import threading

import pytest

from gridtrack import InputError
from gridtrackd.service import Service
from tests.support.broker import HOST, MOSQUITTO, Broker, wait_until
from tests.support.harness import START_S, Embedded, Probe

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")


def not_ready_because(site, text):
    wait_until(lambda: text in site.get("/readyz")[1], START_S, f"/readyz to say {text!r}")
    assert (site.get("/readyz")[0], site.get("/healthz")[0]) == (503, 200)
    assert site.metrics()["broker_connected"] == 0


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_broker_absent_at_the_start_and_then_restarted(site, broker, protocol):
    broker.stop()
    site.configure(broker.port, mqtt={"protocol": protocol})
    with Embedded(site, ready=False) as embedded:
        not_ready_because(site, "refused")
        broker.start()
        embedded.ready()
        with Probe(broker.port) as probe:
            values = site.values()
            before = probe.scan(values | {"pf7": 0.0}, 1)
        broker.stop(kill=True)
        not_ready_because(site, "broker")
        broker.start()
        embedded.ready()
        with Probe(broker.port) as probe:
            assert probe.expect("estimate") == before
            assert wait_until(lambda: probe.heard("alarms"))[-1][0]["points"] == ["pf7"]
            probe.expect("status", state="online")
            assert site.error_pu(probe.scan(values, 2)) < 1e-7


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_the_session_holds_what_is_sent_while_the_daemon_is_down(site, broker, probe, protocol):
    site.configure(broker.port, mqtt={"protocol": protocol})
    with Embedded(site):
        pass
    probe.send("measurement", {"time": 1, "values": site.values()}).wait_for_publish()
    with Embedded(site):
        assert site.error_pu(probe.expect("estimate", time=1, settled=True)) < 1e-7


def test_a_silent_connection_is_noticed_and_alarms_wait_for_the_next(site, broker, probe):
    site.configure(broker.port, mqtt={"keepalive_s": 1}, estimator={"stale_after_s": 1})
    with Embedded(site):
        probe.scan(site.values(), 1)
        broker.process.send_signal(signal.SIGSTOP)
        not_ready_because(site, "lost")
        wait_until(lambda: site.metrics()["alarm_events_unsent"])
        broker.process.send_signal(signal.SIGCONT)
        wait_until(lambda: site.metrics()["alarm_events_unsent"] == 0)
        probe.expect("alarm", kind="stale", state="raised")


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_wrong_password_is_named_and_a_mended_file_is_picked_up(site, protocol, capsys):
    passwords, secret = site.folder / "passwords", site.folder / "secret"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "grid", "right-word"], check=True)
    secret.write_text("wrong-word\n")
    with Broker(site.folder, f"password_file {passwords}") as broker:
        login = {"username": "grid", "password_file": "secret", "protocol": protocol}
        with Embedded(site.configure(broker.port, mqtt=login), ready=False) as embedded:
            not_ready_because(site, "the user name or password was refused")
            secret.write_text("right-word\n")
            embedded.ready()
    assert "-word" not in "".join(capsys.readouterr())


def test_a_refused_subscription_is_named(site):
    """Mosquitto's access list grants every subscription, so a stand-in broker refuses one."""

    def refuse_the_last(listener):
        with listener.accept()[0] as connection:
            connection.recv(1000)
            connection.sendall(b"\x20\x02\x00\x00")
            packet_id = connection.recv(1000)[2:4]
            connection.sendall(b"\x90\x05" + packet_id + b"\x01\x01\x80")
            connection.recv(1000)

    with socket.create_server((HOST, 0)) as listener:
        threading.Thread(target=refuse_the_last, args=[listener], daemon=True).start()
        with Embedded(site.configure(listener.getsockname()[1]), ready=False):
            not_ready_because(site, "the subscription to gridtrack/switch/# was refused")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_tls_with_a_client_certificate(site):
    for name in ("server", "client"):
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
            f"-subj /CN={name} -addext subjectAltName=IP:{HOST} -keyout {name}.key -out {name}.pem"
        )
        subprocess.run(command.split(), cwd=site.folder, check=True, capture_output=True)
    config = (
        "allow_anonymous true\nrequire_certificate true\n"
        "cafile client.pem\ncertfile server.pem\nkeyfile server.key"
    )
    files = {"ca_file": "server.pem", "cert_file": "client.pem", "key_file": "client.key"}
    with Broker(site.folder, config) as broker:
        site.configure(broker.port, mqtt=files | {"ca_file": "client.pem"})
        with Embedded(site, ready=False):
            not_ready_because(site, "CERTIFICATE_VERIFY_FAILED")

        def use_tls(client):
            client.tls_set(*(str(site.folder / name) for name in files.values()))

        site.configure(broker.port, mqtt=files)
        with Embedded(site), Probe(broker.port, prepare=use_tls) as probe:
            assert site.error_pu(probe.scan(site.values(), 1)) < 1e-7
    for key, wrong in (("ca_file", "points.csv"), ("key_file", "server.key")):
        with pytest.raises(InputError, match=f"{wrong}.* not a readable PEM"):
            Service(site.configure(mqtt=files | {key: wrong}).settings())
