"""Corrections in the user's own terms, and their `model` and `calibration` alarms."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gridtrack.alarms import Alarm, name_some
from gridtrack.diagnosis.corrections import ALL_NOISE, SPREAD, Correction, Corrections, Key
from gridtrack.model.settings import positioned, step_values
from gridtrack.model.wording import amount, branch_words, bus_words, parameter_unit, point_words
from gridtrack.network.parameters import PARAMETERS
from gridtrack.results import Lesson

_NOUNS = {"tap": "tap ratio", "shift": "phase shift", "shunt": "shunt"}
_NOUNS |= {"r": "resistance", "x": "reactance", "b": "charging susceptance"}
_OUTGROWN, _PLAINLY = 0.5, 4.0  # an alarm's size is out of date by this share, and these deviations


class _Told(NamedTuple):
    modelled: float | None
    estimated: float
    std: float
    sentence: str


class Lessons:
    """The corrections in words, which are worked out again only when they change."""

    def __init__(self, corrections: Corrections, applied: bool) -> None:
        self._corrections, self._applied = corrections, applied
        self._worded = corrections.found
        self.ranked: list[Lesson] = []  # with today's figures, the most significant first
        self.alarms: list[Alarm] = []

    def refresh(self) -> None:
        corrections = self._corrections
        if corrections.found is not self._worded:
            self.alarms = [self._alarm(*item) for item in corrections.found.items()]
            ranked = sorted(corrections.found.items(), key=lambda item: -_significance(*item))
            self.ranked = [_lesson(corrections, *item, self._applied) for item in ranked]
            self._worded = corrections.found

    def _alarm(self, key: Key, one: Correction) -> Alarm:
        """It keeps its figures until the fault has outgrown them, so that a drift is told."""
        corrections, (size, std) = self._corrections, one.told or one[:2]
        if abs(one.size - size) > max(_OUTGROWN * abs(size), _PLAINLY * std):
            corrections.found = {**corrections.found, key: one._replace(told=None)}
            size, std = one[:2]
        told = _lesson(corrections, key, one._replace(size=size, std=std), self._applied)
        details: dict[str, object] = {"estimated": told.estimated, "std": told.std}
        if told.kind == "model":
            details |= {
                "parameter": None if key == SPREAD else told.what,
                "modelled": told.modelled,
            }
        else:
            details["fault"] = told.what
        details |= {"applied": told.applied} | ({} if one.step is None else {"step": one.step})
        details["alternatives"] = [_subject(corrections, rival) for rival in one.rivals]
        return Alarm(
            told.kind, told.message, told.points, [], told.buses, details, branches=told.branches
        )


def _significance(key: Key, one: Correction) -> float:
    return abs(one.size - (key[0] == "noise")) / one.std if one.std else math.inf


def _subject(corrections: Corrections, key: Key) -> str:
    (what, element), network = key, corrections.network
    if what == "shunt":
        return f"the shunt at {bus_words(network, element)}"
    if what in PARAMETERS:
        return f"the {_NOUNS[what]} of {branch_words(network, element)}"
    return f"the {what} of meter {corrections.points.ids[element]}"


def _lesson(corrections: Corrections, key: Key, one: Correction, applied: bool) -> Lesson:
    network, keys = corrections.network, (key, *one.rivals)
    is_model = key[0] in PARAMETERS or key == SPREAD
    told = _of_model(corrections, key, one) if is_model else _of_meter(corrections, key, one)
    message = told.sentence
    if rivals := [_subject(corrections, rival) for rival in one.rivals]:
        message += f" The data cannot tell this from {name_some(rivals)}."
    if key[0] == "frozen":
        message += " It is left out until it changes."
    else:
        message += f" The estimate {'allows' if applied else 'does not allow'} for it."

    def names(ids: tuple[str, ...], is_named: Callable[[str], bool]) -> list[str]:
        return list(dict.fromkeys(ids[at] for what, at in keys if is_named(what) and at >= 0))

    return Lesson(
        "model" if is_model else "calibration",
        key[0],
        names(corrections.points.ids, lambda what: what not in PARAMETERS),
        names(network.branches.ids, lambda what: what in PARAMETERS and what != "shunt"),
        names(network.buses.ids, lambda what: what == "shunt"),
        *told[:3],
        applied or key[0] == "frozen",
        message,
    )


def _of_model(corrections: Corrections, key: Key, one: Correction) -> _Told:
    if key == SPREAD:
        sentence = f"The line parameters are off all over, by about {one.size:.1%}."
        return _Told(None, one.size, one.std, f"{sentence} No meter is at fault.")
    network = corrections.network
    scale, unit = parameter_unit(network, key[0])
    modelled = float(positioned(network, corrections.reported).value(*key))
    was, now, std = (scale * value for value in (modelled, modelled + one.size, one.std))
    steps, subject = step_values(network, key), _subject(corrections, key)
    nearest = min(steps, key=lambda step: abs(steps[step] - modelled - one.size), default=None)
    sentence = (
        f"T{subject[1:]} is {'reported' if key in corrections.reported else 'modelled'} as "
        f"{was:.5g}{unit}; the readings show {now:.5g} ± {std:.2g}{unit}"
    )
    return _Told(was, now, std, sentence + ("." if nearest is None else f", or step {nearest}."))


def _of_meter(corrections: Corrections, key: Key, one: Correction) -> _Told:
    if key == ALL_NOISE:
        sentence = f"The readings are {one.size:.2f} times as noisy as their σ says. Raise every σ."
        return _Told(1.0, one.size, one.std, sentence)
    (what, row), network, points = key, corrections.network, corrections.points
    who, to_pu = point_words(network, points, row), float(points.to_pu[row])
    say = partial(amount, network, points, row)
    if what == "bias":
        size = one.size / to_pu
        sentence = f"{who} reads {say(abs(size))} too {'high' if size > 0 else 'low'}."
        return _Told(0.0, size, one.std / abs(to_pu), sentence)
    if what == "frozen":
        value = float(points.in_own_unit(one.size, row))
        sentence = f"{who} is frozen at {say(value)} while the others show it moving."
        return _Told(None, value, 0.0, sentence)
    if what == "noise":
        sentence = f"{who} is {one.size:.2g} times as noisy as its σ says."
        return _Told(1.0, one.size, one.std, sentence)
    gain = 1 + one.size
    fault = "has the wrong sign" if what == "sign" else f"reads {gain:.4g} times the true value"
    return _Told(1.0, gain, one.std, f"{who} {fault}.")
