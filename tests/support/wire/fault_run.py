"""A daemon under telemetry, while its broker restarts and it is killed at random moments."""

import contextlib
import json
import random
import threading
import time

from gridtrackd.state.logs import read_alarms
from tests.support.broker import Broker, wait_until
from tests.support.harness import Daemon, Probe, Site

SWITCHES = ("branch-5", "branch-9", "branch-19")  # case14 stays in one piece without all three
METERS = ("pf1", "qf3", "pf10", "v9", "p4")
LEARNT_KINDS = ("calibration", "model")  # these rest on many scans, so three do not clear them


class Plant(threading.Thread):
    """Twenty scans a second, two in five with a gross error."""

    def __init__(self, site, probe, seed):
        super().__init__(daemon=True)
        self.site, self.probe, self.random = site, probe, random.Random(seed)
        self.opened = set()
        self.lock = threading.Lock()
        self.done = threading.Event()

    def run(self):
        while not self.done.wait(0.05):
            with self.lock:
                values = self.site.values(self.random.choice((0.99, 1, 1.01)), self.opened)
                if self.random.random() < 0.4:
                    meter = self.random.choice(METERS)
                    values[meter] += 30 * self.site.points.sigma[self.site.points.index[meter]]
                self.probe.send("measurement", {"time": time.time(), "values": values})

    def report(self, switch, toggle=False):
        with self.lock:
            self.opened ^= {switch} if toggle else set()
            self.probe.send(
                f"switch/{switch}", {"closed": switch not in self.opened, "time": time.time()}
            )


def modelled_open(site, probe):
    """The open switches in an estimate of readings sent from this moment on."""
    since = time.time()

    def fresh():
        flows = [json.loads(m.payload) for m in probe.messages["estimate/branches"][-1:]]
        return flows and flows[0]["time"] > since and flows[0]["branch"]

    branch = wait_until(fresh, what="a fresh estimate")
    return {f"branch-{n}" for n, on in zip(branch["id"], branch["closed"], strict=True) if not on}


def differing(site, probe, plant):
    """After an outage the plant's client may send new readings before an event that it repeats."""
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: modelled_open(site, probe) == plant.opened, 30)
    return modelled_open(site, probe) ^ plant.opened


def run(folder, restarts, kills, seed):
    chance = random.Random(seed)
    faults = chance.sample(["broker"] * restarts + ["daemon"] * kills, restarts + kills)
    site = Site(folder)
    lost_with = {"broker stop": 0, "broker kill": 0, "daemon": 0}
    with contextlib.ExitStack() as stack:
        persistence = f"allow_anonymous true\npersistence true\npersistence_location {folder}/"
        broker = stack.enter_context(Broker(folder, persistence))
        # Positions are modelled as reported, or inference would hide a lost one.
        as_reported = {"use_inferred_positions": False}
        site.configure(broker.port, estimator=as_reported, state={"history_events": 10**6})
        daemon = stack.enter_context(Daemon(site)).ready()
        topics = ("alarm", "estimate/#")
        probe = stack.enter_context(Probe(broker.port, topics, session="control-room"))
        broker.restart()  # writes both sessions to its disk, as its autosave would in time
        plant = Plant(site, probe, seed)
        plant.start()
        stack.callback(plant.done.set)
        modelled_open(site, probe)
        for fault in faults:
            time.sleep(chance.uniform(0, 0.5))
            switch = chance.choice(SWITCHES)
            plant.report(switch, toggle=True)
            time.sleep(chance.choice((0.002, 0.3)) * chance.random())
            if fault == "daemon":
                daemon.kill()
                daemon.start()
            else:
                fault = "broker kill" if chance.random() < 0.5 else "broker stop"
                broker.stop(kill=fault == "broker kill")
                time.sleep(chance.uniform(0, 0.5))
                broker.start()
            daemon.ready()
            if wrong := differing(site, probe, plant):
                lost_with[fault] += len(wrong)
                for name in wrong:
                    plant.report(name)
                wait_until(lambda: modelled_open(site, probe) == plant.opened)
        plant.done.set()
        plant.join()
        for _ in range(3):  # clean scans, for every alarm to clear
            last = probe.scan(site.values(1.02, plant.opened), time.time())

        def stored():
            return {(alarm.id, alarm.state) for alarm in read_alarms(site.state)}

        def heard():
            payloads = {message.payload for message in list(probe.messages["alarm"])}
            return {(event["id"], event["state"]) for event in map(json.loads, payloads)}

        with contextlib.suppress(TimeoutError):
            wait_until(lambda: heard() >= stored(), 30)
        daemon.kill()  # or the silence would raise alarms during the count
        stored_events = stored()
        raised = {name for name, state in stored_events if state == "raised"}
        passing = {name for name in raised if not name.startswith(LEARNT_KINDS)}
        return {
            "broker_restarts": restarts,
            "daemon_kills": kills,
            "alarms_raised": len(raised),
            "events_sent_again": len(probe.messages["alarm"]) - len(heard()),
            "events_stored_but_never_heard": len(stored_events - heard()),
            "events_heard_but_not_stored": len(heard() - stored_events),
            "alarms_never_cleared": sorted(
                name for name in passing if (name, "cleared") not in stored_events
            ),
            "switch_events_lost": sum(lost_with.values()),
            "of_those_with": lost_with,
            "final_error_pu": float(site.error_pu(last, 1.02, plant.opened)),
        }


def passed(result):
    must_be_zero = (
        "events_stored_but_never_heard",
        "events_heard_but_not_stored",
        "alarms_never_cleared",
        "switch_events_lost",
    )
    nothing_lost = not any(result[key] for key in must_be_zero)
    return nothing_lost and result["alarms_raised"] > 0 and result["final_error_pu"] < 1e-6
