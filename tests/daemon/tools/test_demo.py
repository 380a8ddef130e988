"""`gridtrack demo` in the terminal."""

import os
import re
import socket

import pytest

from tests.support.process import Command


def test_it_catches_its_error_though_the_ports_are_busy(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        line = ["demo", "--duration", 6, "--http-port", port, "--mqtt-port", port]
        with Command(tmp_path / "log", *line, cwd=tmp_path) as demo:
            assert demo.status() == 0, demo.output
    story = [
        "Compiling",
        f"Port {port} is not free",
        "Dashboard: http://127.0.0.1:",
        "estimate of 14 buses",
        "Fault: meter pf3",
        "bad_data alarm raised: [^\n]*pf3",
        "bad_data alarm cleared",
    ]
    assert re.search(".*".join(story), demo.output, re.DOTALL), demo.output
    assert "\x1b" not in demo.output and "Traceback" not in demo.output
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


@pytest.mark.parametrize("moment", ["Compiling", "true angle"])
def test_ctrl_c_on_a_terminal_ends_it_cleanly(tmp_path, moment):
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}
    with Command(tmp_path / "log", "demo", "--http-port", 0, env=terminal) as demo:
        demo.says(moment)
        assert demo.interrupt() == 0
    assert "Traceback" not in demo.output and "error" not in demo.output
    assert demo.output.rfind("\x1b[?25h") >= demo.output.rfind("\x1b[?25l")  # the cursor is back
