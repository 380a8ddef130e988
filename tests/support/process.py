"""A command as a process of its own, for tests of signals, pipes and commands that run on."""

import re
import signal
import subprocess
import sys

from tests.support.broker import wait_until
from tests.support.harness import START_S

GRIDTRACK = [sys.executable, "-m", "gridtrackd"]


class Command:
    def __init__(self, log, *arguments, **popen):
        self._log = log
        with log.open("wb") as file:
            command = [*GRIDTRACK, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **popen)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def says(self, pattern):
        """Wait for this in the output, and return the match."""

        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, self.output
            return match

        return wait_until(found, START_S, pattern)

    def status(self):
        return self.process.wait(START_S)

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.status()
