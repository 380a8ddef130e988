"""The services of compose.yaml as local processes: a folder for each container's files, and free
loopback ports for its network. Commands, environments and mounts are the file's own."""

import contextlib
import getpass
import json
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request

import yaml

from tests.support.broker import HOST, free_port, wait_until
from tests.support.harness import START_S, Probe
from tests.support.shipped import (
    DEPLOY,
    PATH,
    image_environment,
    interpolate,
    make_passwords,
    run,
    tool,
)

_CONTAINER_PATH = re.compile(
    r"(?<![\w/.])(?=/(deploy|etc/(mosquitto|gridtrack|prometheus)|mosquitto|prometheus|var/lib)\b)"
)


class Stack(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.passwords = make_passwords(folder)
        text = interpolate((DEPLOY / "compose/compose.yaml").read_text(), self.passwords)
        self.services = yaml.safe_load(text)["services"]
        self.ports = {name: free_port() for name in self.services}
        self._processes = {}

    def start_broker(self, *more_users):
        tool("mosquitto")
        root = self._mount("mosquitto")
        for file in (root / "deploy").iterdir():
            file.write_text(self._inside("mosquitto", file.read_text()))
        script = root / "deploy/start-broker.sh"
        for user in more_users:
            self.passwords[f"{user.upper()}_PASSWORD"] = user
            script.write_text(_replace(script.read_text(), " reader ", f" {user} {user} reader "))
        config = root / "deploy/mosquitto.conf"
        listener = f"user {getpass.getuser()}\nlistener {self.ports['mosquitto']} {HOST}"
        config.write_text(_replace(config.read_text(), "listener 1883", listener))
        service = self.services["mosquitto"]
        self._start("mosquitto", service["entrypoint"], service["environment"])
        self.wait(lambda: self._listens("mosquitto"), "the broker")

    def start_gridtrack(self, name, *more_arguments):
        self._mount(name)
        service = self.services[name]
        assert service["environment"]["GRIDTRACK_MQTT__HOST"] == "mosquitto"
        environment = image_environment() | service["environment"]
        del environment["NUMBA_CACHE_DIR"]  # share the kernels of the other tests
        environment |= {
            "GRIDTRACK_MQTT__HOST": HOST,
            "GRIDTRACK_MQTT__PORT": str(self.ports["mosquitto"]),
            "GRIDTRACK_HTTP__HOST": HOST,
            "GRIDTRACK_HTTP__PORT": str(self.ports[name]),
        }
        self._start(name, ["gridtrack", *service["command"], *more_arguments], environment)

    def start_prometheus(self):
        config = self._mount("prometheus") / "etc/prometheus/prometheus.yml"
        target = f"estimator:{image_environment()['GRIDTRACK_HTTP__PORT']}"
        text = _replace(config.read_text(), target, f"{HOST}:{self.ports['estimator']}")
        config.write_text(re.sub(r"_interval: \d+s", "_interval: 1s", text))
        run(tool("promtool"), "check", "config", config)
        address = f"--web.listen-address={HOST}:{self.ports['prometheus']}"
        command = [tool("prometheus"), *self.services["prometheus"]["command"], address]
        self._start("prometheus", command, {})
        self.wait(lambda: self.get("prometheus", "/-/ready"), "Prometheus")

    def client(self, user, topics=("#",)):
        password = self.passwords[f"{user.upper()}_PASSWORD"]
        port = self.ports["mosquitto"]
        return Probe(port, topics, prepare=lambda client: client.username_pw_set(user, password))

    def get(self, name, path):
        """The body, or None unless the answer is 200."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://{HOST}:{self.ports[name]}{path}"
        with contextlib.suppress(OSError), opener.open(url, timeout=30) as response:
            return response.read().decode()
        return None

    def query(self, expression):
        path = f"/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        body = self.get("prometheus", path)
        assert body, f"Prometheus refused {expression}"
        return json.loads(body)["data"]["result"]

    def kill(self, name):
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    def wait(self, condition, what, timeout_s=START_S):
        def met():
            for name, process in self._processes.items():
                assert process.poll() is None, (self.folder / f"{name}.log").read_text()
            return condition()

        return wait_until(met, timeout_s, what)

    def _inside(self, name, text):
        return _CONTAINER_PATH.sub(str(self.folder / name), text)

    def _mount(self, name):
        for volume in self.services[name]["volumes"]:
            source, target = volume.split(":")[:2]
            inside = self.folder / name / target.lstrip("/")
            inside.parent.mkdir(parents=True, exist_ok=True)
            if not source.startswith("."):
                inside.mkdir()
            elif (outside := DEPLOY / "compose" / source).is_dir():
                shutil.copytree(outside, inside)
            else:
                shutil.copy(outside, inside)
        return self.folder / name

    def _start(self, name, command, environment):
        environment = {key: self._inside(name, value) for key, value in environment.items()}
        with (self.folder / f"{name}.log").open("ab") as log:
            self._processes[name] = process = subprocess.Popen(
                [command[0], *(self._inside(name, word) for word in command[1:])],
                env=environment | {"PATH": PATH},
                stdout=log,
                stderr=log,
            )
        self.callback(process.wait)
        self.callback(process.kill)

    def _listens(self, name):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.ports[name])) == 0


def _replace(text, old, new):
    assert old in text
    return text.replace(old, new)
