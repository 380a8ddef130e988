import paho.mqtt.client as mqtt
import pytest

from gridtrackd.config.settings import load_settings
from gridtrackd.ingest.topics import subscriptions
from tests.support.broker import HOST, wait_until
from tests.support.shipped import ROOT

INPUTS = ["measurement", "measurement/v1", "switch/branch-7"]
OUTPUTS = ["estimate", "estimate/branches", "bus/1", "alarm", "alarms", "rejected", "status"]
OUTPUTS += ["command/result"]


def connect(stack, user, password, name="", **options):
    """A connected client, driven by its own `loop`, and the broker's answer."""
    answers = []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, **options)
    client.username_pw_set(user, password)
    client.on_connect = lambda _client, _data, _flags, code, _properties: answers.append(code)
    client.connect(HOST, stack.ports["mosquitto"])
    wait_until(lambda: (client.loop(0.1), answers)[1], what="the broker's answer")
    return client, answers[0]


@pytest.mark.parametrize(
    ("user", "allowed"),
    [("reader", []), ("telemetry", INPUTS), ("estimator", OUTPUTS), ("operator", ["command"])],
)
def test_each_user_can_publish_only_its_own_topics(stack, user, allowed):
    stack.start_broker("operator")
    with stack.client("reader") as reader, stack.client(user) as sender:
        for topic in [*INPUTS, *OUTPUTS, "command"]:
            sender.send(topic, "1").wait_for_publish(30)
        with stack.client("telemetry") as last:  # what was let through is ahead of this
            last.send("switch/last", "1")
            wait_until(lambda: "switch/last" in reader.messages)
    assert [*reader.messages] == [*allowed, "switch/last"]


@pytest.mark.parametrize(("user", "password"), [(None, None), ("reader", "mistyped")])
def test_a_client_without_its_password_is_refused(stack, user, password):
    stack.start_broker()
    assert connect(stack, user, password)[1] == "Not authorized"


def test_an_absent_estimator_is_kept_more_than_the_default_queue(stack):
    stack.start_broker()
    login = ("estimator", stack.passwords["ESTIMATOR_PASSWORD"], "gridtrack-gridtrack")
    client, _ = connect(stack, *login, clean_session=False)
    heard, granted = [], []
    client.on_subscribe = lambda *_: granted.append(True)
    client.subscribe("gridtrack/measurement/#", qos=1)
    wait_until(lambda: (client.loop(0.1), granted)[1])
    client.disconnect()

    with stack.client("telemetry") as meters:
        sent = [meters.send("measurement/v1", str(number)) for number in range(5000)]
        sent[-1].wait_for_publish(60)

    client.on_message = lambda _client, _data, message: heard.append(int(message.payload))
    client.reconnect()
    client.loop_start()
    wait_until(lambda: len(heard) >= 5000, what="the queue")
    client.disconnect()
    client.loop_stop()
    assert heard == list(range(5000))


@pytest.mark.parametrize(("own", "other"), [("high", "low"), ("low", "high")])
def test_an_area_hears_its_neighbour_and_cannot_speak_for_it(stack, own, other):
    stack.start_broker(f"estimator-{own}", f"estimator-{other}")
    settings = load_settings(ROOT / f"config/two-areas/{own}.toml", {})
    prefix, (neighbour,) = settings.mqtt.prefix, settings.external.neighbours

    def retain(user, topics):
        with stack.client(user) as sender:
            for topic in topics:
                sender.client.publish(topic, user, qos=1, retain=True).wait_for_publish(30)

    def hear(user, filters, count):
        with stack.client(user) as listener:
            listener.client.subscribe([(wanted, 1) for wanted in filters])
            wait_until(lambda: len(listener.messages) >= count, what=f"{count} topics")
        return {topic: heard[-1].payload.decode() for topic, heard in listener.messages.items()}

    inputs = dict.fromkeys((f"{prefix}/{topic}" for topic in INPUTS), "telemetry")
    inputs |= {f"{neighbour}/estimate{part}": f"estimator-{other}" for part in ("", "/part/2")}
    outputs = dict.fromkeys((f"{prefix}/{topic}" for topic in OUTPUTS), f"estimator-{own}")
    for topic, user in inputs.items():
        retain(user, [topic])
    retain(f"estimator-{own}", [*inputs, *outputs])
    assert hear(f"estimator-{own}", subscriptions(settings), len(inputs)) == inputs
    assert hear("reader", ["#"], len(inputs | outputs)) == inputs | outputs
