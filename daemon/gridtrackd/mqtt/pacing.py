"""Reading a steady trickle of messages in ticks.

Waking up costs several times what a small message does. Where hundreds come each second, one by
one, the socket is left alone for a moment after each read, so that a few are handled together.
"""

import asyncio
from collections.abc import Callable
from typing import Any

_LONGEST_REST_S = 0.022  # under half of the 50 ms in which a suspicion is to be out
_MOST_WAITING = 18  # messages, during a rest; a broker's window is 20
# Fewer a second cost little anyway. With more, a rest would be too short to help.
_LEAST_PER_S, _MOST_PER_S = 200, 1200
_COUNTED, _STEADY_COUNTS = 100, 2  # messages to a count; a burst spoils one of any two counts


class Pacer:
    def __init__(self, paho: Any, fail: Callable[[Exception], object]) -> None:
        self._paho, self._fail, self._loop = paho, fail, asyncio.get_running_loop()
        self._messages, self._counted_at, self._steady_counts = 0, self._loop.time(), 0
        self._is_resting, self._rest_s = False, 0.0

    def note_message(self) -> None:
        self._messages += 1
        if self._messages % _COUNTED == 0:
            took_s, self._counted_at = self._loop.time() - self._counted_at, self._loop.time()
            is_steady = _LEAST_PER_S * took_s <= _COUNTED <= _MOST_PER_S * took_s
            self._rest_s = min(_LONGEST_REST_S, took_s * _MOST_WAITING / _COUNTED)
            self._steady_counts = self._steady_counts + 1 if is_steady else 0
        is_due = self._steady_counts >= _STEADY_COUNTS and not self._is_resting
        if is_due and (socket := self._paho.socket()):
            self._is_resting = True
            self._loop.remove_reader(socket.fileno())
            self._loop.call_later(self._rest_s, self._resume)

    def _resume(self) -> None:
        self._is_resting = False
        self._read()
        if not self._is_resting and (socket := self._paho.socket()):
            self._loop.add_reader(socket.fileno(), self._read)

    def _read(self) -> None:
        """As aiomqtt does. TLS may hold back bytes for which the socket will not wake."""
        try:
            while socket := self._paho.socket():
                self._paho.loop_read()
                if not (hasattr(socket, "pending") and socket.pending()):
                    break
        except Exception as error:
            self._fail(error)
