"""Stations polled out of step while every load walks at random, with gross errors now and then."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

import gridtrack
from gridtrack.model.points import point_bus
from gridtrack.model.truth import true_readings
from gridtrack.network.power_flow import power_flow

EPOCH = 1.8e9
STEP_S = 0.5  # between power flows; the readings are interpolated
ERROR_REPORTS = 6  # how long an error lasts
PULL_BACK_S = 600  # keeps the walk from leaving the network without a solution


def walking_truth(grid, rng, seconds, per_root_s):
    """Every point's true value, by step."""
    level, voltage, rows = np.zeros(len(grid.network.buses)), None, []
    for _ in range(int(seconds / STEP_S) + 2):
        kick = per_root_s * np.sqrt(STEP_S) * rng.standard_normal(len(level))
        level += kick - level * STEP_S / PULL_BACK_S
        flow = power_flow(grid.network, grid.closed, load_scale=np.exp(level), start=voltage)
        assert flow.converged
        voltage = flow.voltage
        rows.append(true_readings(grid.network, grid.points, voltage, grid.closed))
    return np.array(rows)


@dataclass
class Error:
    row: int
    sigmas: float
    reports: list = field(default_factory=list)  # the times of its wrong readings


class Polling:
    """Each bus is a station with its own period and phase. Iterating gives its messages."""

    def __init__(self, grid, truth, rng, periods_s, *, sizes=(), deadband_sigmas=0.0):
        points, count = grid.points, len(grid.network.buses)
        self.network, self._truth, self._rng = grid.network, truth, rng
        self.points = replace(points, deadband=deadband_sigmas * points.sigma)
        self.seconds = (len(truth) - 2) * STEP_S
        station = point_bus(grid.network, points.kind, points.element)
        self._rows = [np.flatnonzero(station == bus) for bus in range(count)]
        self._period_s = rng.choice(periods_s, count)
        # Far enough apart for each error to be judged alone, after a minute to learn in.
        self.gap_s = (ERROR_REPORTS + 2) * max(periods_s)
        starts = np.arange(60, self.seconds - self.gap_s, self.gap_s) if sizes else ()
        self.errors = [
            Error(rng.integers(len(points)), sizes[k % len(sizes)] * rng.choice([-1, 1]))
            for k in range(len(starts))
        ]

    def __iter__(self):
        rng, sigma = self._rng, self.points.sigma
        polls = [np.arange(rng.uniform(0, s), self.seconds, s) for s in self._period_s]
        stations = np.repeat(np.arange(len(polls)), [len(times) for times in polls])
        times, sent = np.concatenate(polls), np.full(len(sigma), np.inf)
        for k in np.argsort(times):
            rows, at = self._rows[stations[k]], times[k]
            step, share = int(at / STEP_S), at / STEP_S % 1
            values = (1 - share) * self._truth[step, rows] + share * self._truth[step + 1, rows]
            values += sigma[rows] * rng.standard_normal(len(rows))
            error = self.error_at(at)
            if error and error.row in rows and len(error.reports) < ERROR_REPORTS:
                values[rows == error.row] += error.sigmas * sigma[error.row]
                error.reports.append(at)
            due = abs(values - sent[rows]) > self.points.deadband[rows]
            sent[rows[due]] = values[due]
            if due.any():
                yield at, rows[due], values[due]

    def error_at(self, at):
        place = int((at - 60) // self.gap_s)
        return self.errors[place] if 0 <= place < len(self.errors) else None


def score(polling):
    """Run the daemon's rules over the messages, and count what they made of them."""
    tracker, suspicions = (
        gridtrack.Tracker(polling.network, polling.points, confirm_alarms=True),
        [],
    )
    stream, tally, raised = gridtrack.Stream(tracker, on_suspect=suspicions.append), Counter(), []
    for at, rows, values in polling:
        closed = stream.take(gridtrack.Readings.of(rows, values, EPOCH + at), EPOCH + at)
        raised += [e for scan in closed for e in scan.events if e.state == "raised"]
        tally.update(readings=len(rows), scans=len(closed))
    ids, named, suspected = polling.points.ids, {}, set()

    def own_error(event):
        error = polling.error_at(event.time - EPOCH)
        return error if error and error.reports and ids[error.row] in event.points else None

    # Until every station has reported once, parts of the grid really are unobservable.
    raised = [a for a in raised if a.kind != "unobservable" or a.time > EPOCH + polling.gap_s]
    false_alarms = [alarm for alarm in raised if not own_error(alarm)]
    for alarm in filter(own_error, raised):
        error = own_error(alarm)
        named.setdefault(id(error), np.count_nonzero(EPOCH + np.array(error.reports) <= alarm.time))
    for suspicion in suspicions:
        if not (error := own_error(suspicion)):
            tally["false_suspicions"] += 1
        elif abs(suspicion.time - EPOCH - error.reports[0]) < 1e-3:
            suspected.add(id(error))
    for error in polling.errors:
        size = round(abs(error.sigmas))
        tally.update({("errors", size): 1, ("suspected", size): id(error) in suspected})
        tally.update({("named", size, n): named.get(id(error), 99) <= n for n in (1, 2, 5)})
    return tally, false_alarms
