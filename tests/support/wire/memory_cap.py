"""Runs a few lines in a process that may grow only so far."""

import subprocess
import sys

import pytest

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's memory limit")

_CAP = """
import resource, psutil
_most = psutil.Process().memory_info().vms + {megabytes} * 10**6
resource.setrlimit(resource.RLIMIT_AS, (_most, _most))
"""


def output_under_cap(prepare, then, megabytes):
    script = prepare + _CAP.format(megabytes=megabytes) + then
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()
