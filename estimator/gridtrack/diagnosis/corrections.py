"""The model as it stands: the files, the reported taps and shunts, and what was found wrong.

A correction's size is what is added to a parameter, a meter's bias or its gain less one, all in per
unit; the factor on a σ; or the share by which the parameters are off all over.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.memory import Match, Memory, match, pack, unpack_into
from gridtrack.model.kinds import TRAITS
from gridtrack.model.points import Points
from gridtrack.model.settings import Device, Position, is_possible, positioned, with_parameters
from gridtrack.network.model import Network
from gridtrack.network.parameters import LINE_PARAMETERS, PARAMETERS, Parameters
from gridtrack.solvers.scan import Scan
from gridtrack.timeline.latest import Latest

Key = tuple[str, int]  # what is wrong, and its branch, bus or point
ALL_NOISE, SPREAD = ("noise", -1), ("spread", -1)


class Correction(NamedTuple):
    size: float
    std: float
    step: int | None = None  # of a setting, in place of the size
    rivals: tuple[Key, ...] = ()  # what the data cannot tell from it
    told: tuple[float, float] | None = None  # the size and deviation in its alarm, if not these


Found = Mapping[Key, Correction]


class Corrections:
    def __init__(self, network: Network, latest: Latest) -> None:
        self.network, self._latest, self.points = network, latest, latest.points
        self.reported: dict[Device, Position] = {}
        self.found: Found = {}
        self.spread = np.zeros((len(LINE_PARAMETERS), len(network.branches)))  # shares
        self.parameters = network.parameters
        self.frozen: Bools = np.zeros(len(latest.points), np.bool_)
        self.surprises = 0  # sudden changes so far; what was gathered before one is void
        rows = np.flatnonzero(self.points.traits.is_setting).tolist()
        kind, element = self.points.kind, self.points.element
        self.devices = {row: (TRAITS[kind[row]].quantity, int(element[row])) for row in rows}
        self.impossible: set[int] = set()  # points whose last report is no position
        self._rows, self._taken = np.array(rows, np.int64), np.full(len(rows), np.nan)

    def take_reports(self) -> list[int]:
        """Follow the settings' latest readings, and return the points whose equipment moved."""
        value = np.where(self._latest.good[self._rows], self._latest.value[self._rows], np.inf)
        rows, self._taken = self._rows[value != self._taken], value
        return [row for row in rows.tolist() if self._report(row)]

    def _report(self, row: int) -> bool:
        device, value = self.devices[row], self._latest.value.item(row)
        position = Position(value, bool(self.points.in_steps[row]))
        self.impossible.discard(row)
        if not self._latest.good[row] or position == self.reported.get(device):
            return False
        if not is_possible(self.network, device, position):
            self.impossible.add(row)
            return False
        before, self.reported = self.parameters, self.reported | {device: position}
        self.surprises += device in self.found
        self.adopt(self.without(device))
        return not np.isclose(before.value(*device), self.parameters.value(*device))

    def adopt(self, found: Found) -> None:
        self.found, self.parameters = found, self.parameters_with(found)
        self.frozen = np.zeros_like(self.frozen)
        self.frozen[[row for what, row in found if what == "frozen"]] = True
        self._latest.calibrate(*self.calibration(found))

    def surprise(self, found: Found) -> None:
        """Adopt a sudden change."""
        self.surprises += 1
        self.adopt(found)

    def without(self, key: Key) -> Found:
        return {other: one for other, one in self.found.items() if other != key}

    @property
    def sized(self) -> list[Key]:
        """The single faults that have a size to follow."""
        return [key for key in self.found if key[0] in (*PARAMETERS, "bias", "gain")]

    def parameters_with(
        self, found: Found, reported: Mapping[Device, Position] | None = None
    ) -> Parameters:
        steps = {
            key: Position(one.step, True) for key, one in found.items() if one.step is not None
        }
        moved = positioned(
            self.network, {**(self.reported if reported is None else reported), **steps}
        )
        added = [
            (key, one) for key, one in found.items() if key[0] in PARAMETERS and key not in steps
        ]
        if not (added or SPREAD in found):
            return moved
        moved, every = moved.copy(), slice(None)
        for what, shares in zip(LINE_PARAMETERS, self.spread * (SPREAD in found), strict=True):
            moved.shift(what, every, shares * moved.value(what, every))
        for key, one in added:
            moved.shift(*key, one.size)
        return moved

    def calibration(self, found: Found) -> tuple[Floats, Floats, Floats]:
        """By point: its bias, its gain, and the factor on its σ."""
        count = len(self.points)
        bias, gain = np.zeros(count), np.ones(count)
        noise = np.full(count, found[ALL_NOISE].size if ALL_NOISE in found else 1.0)
        noise[self.points.forecast] = 1.0
        for (what, row), one in found.items():
            if what == "bias":
                bias[row] = one.size
            elif what in ("gain", "sign"):
                gain[row] *= 1 + one.size
            elif what == "noise" and row >= 0:
                noise[row] *= one.size
        return bias, gain, noise

    def scan_with(self, scan: Scan, found: Found) -> Scan:
        """A scan that was made under the present corrections, under these instead."""
        (bias, gain, noise), (new_bias, new_gain, new_noise) = map(
            self.calibration, (self.found, found)
        )
        value, sigma, points = scan.value.copy(), scan.sigma.copy(), slice(len(bias))
        value[points] = (value[points] * gain + bias - new_bias) / new_gain
        sigma[points] *= new_noise / noise
        return replace(scan, value=value, sigma=sigma, parameters=self.parameters_with(found))

    def as_files(self) -> tuple[Network, Points]:
        """What the files should say. Of a reported setting, it is the report that is wrong."""
        found = {key: one for key, one in self.found.items() if key not in self.reported}
        points, (bias, gain, noise) = self.points, self.calibration(found)
        mended = replace(
            points,
            to_pu=points.to_pu / gain,
            offset_pu=(points.offset_pu - bias) / gain,
            sigma=points.sigma * abs(gain) * noise,
            sigma_share=points.sigma_share * noise,
        )
        return with_parameters(self.network, self.parameters_with(found, {})), mended

    def _name(self, key: Key) -> list[str]:
        return [key[0], self._ids(key[0])[key[1]] if key[1] >= 0 else ""]

    def _ids(self, what: str) -> tuple[str, ...]:
        if what not in PARAMETERS:
            return self.points.ids
        return (self.network.buses if what == "shunt" else self.network.branches).ids

    def _fingerprint(self) -> dict[str, Floats]:
        """What the files say of each element that can be corrected."""
        filed, every, points = self.network.parameters, slice(None), self.points
        of_branch = _digest(filed.value(what, every) for what in PARAMETERS if what != "shunt")
        of_point = _digest(
            [points.sigma, points.to_pu, points.offset_pu, points.element, points.kind]
        )
        return {"x": of_branch, "shunt": filed.value("shunt", every), "bias": of_point}

    def memory(self) -> dict[str, Any]:
        if not (self.found or self.reported):
            return {}
        return {
            "ids": {what: list(self._ids(what)) for what in self._fingerprint()},
            "filed": {what: pack(column) for what, column in self._fingerprint().items()},
            "spread": [pack(shares) for shares in self.spread],
            "reported": [[self._name(key), *position] for key, position in self.reported.items()],
            "found": [
                [self._name(key), *one._replace(rivals=[*map(self._name, one.rivals)])]  # type: ignore[arg-type]
                for key, one in self.found.items()
            ],
        }

    def recall(self, memory: Memory, with_found: bool) -> None:
        """Whatever the files now describe otherwise has been mended, or is other equipment."""
        if not memory:
            return
        same: dict[str, Match] = {}
        for what, now in self._fingerprint().items():
            common, then = match(memory["ids"][what], self._ids(what)), np.full(len(now), np.nan)
            unpack_into(then, memory["filed"][what], common)
            same[what] = Match(*(places[(then == now)[common.now]] for places in common))
        index = {
            what: {self._ids(what)[at]: at for at in one.now.tolist()} for what, one in same.items()
        }

        def key_of(what: str, name: str) -> Key | None:
            table = index[what if what == "shunt" else "x" if what in PARAMETERS else "bias"]
            return (what, table.get(name, -1)) if name in table or not name else None

        for shares, text in zip(self.spread, memory["spread"], strict=True):
            unpack_into(shares, text, same["x"])
        for name, *position in memory["reported"]:
            if (key := key_of(*name)) in self.devices.values() and key:
                self.reported[key] = Position(*position)
        found = {}
        for name, size, std, step, rivals, told in memory["found"] if with_found else ():
            if (key := key_of(*name)) and (key != SPREAD or self.spread.any()):
                rivals = tuple(filter(None, (key_of(*rival) for rival in rivals)))
                found[key] = Correction(size, std, step, rivals, told and tuple(told))
        self.adopt(found)


def _digest(columns: Iterable[Floats | Ints]) -> Floats:
    """One number for each row. Unlike weights keep a swap of two columns from passing unseen."""
    return np.asarray(sum(column * np.sqrt(place + 2) for place, column in enumerate(columns)))
