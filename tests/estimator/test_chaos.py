"""Whatever a tracker has been through, it never raises, and good scans put it right."""

import os

import numpy as np
import pytest

from gridtrack import External
from tests.support.grids import example, standard, thinned
from tests.support.reference import assert_same_state
from tests.support.scenarios.substations import without_breaker_meters

_TELLING = (43, 52)  # a bus a whole turn off; buses blacked out by an inferred position


def random_grid(rng):
    choice = rng.integers(6)
    if choice < 2:
        grid = example("ieee14-substations")
        return without_breaker_meters(grid) if choice else grid
    grid = standard(str(rng.choice(["case9", "case14", "case_ieee30", "case33bw", "case57"])))
    return thinned(grid, rng, 2.0) if choice == 2 else grid


def abuse(tracker, grid, rng, time):
    switches, ids = grid.network.switch_ids, grid.points.ids
    true = grid.but(
        opened=tuple(rng.choice(switches, rng.integers(3))), load_scale=rng.uniform(0.7, 1.1)
    )
    readings = (true if true.flow.converged else grid).scan(rng)
    for name in rng.permutation(ids)[: rng.choice([0, 0, 1, 3, 20])]:
        readings[name] = rng.choice([0, -1, 1.3, 1000, 1e200]) * readings[name] + rng.choice(
            [0, 25]
        )
    sent = rng.permutation(ids)[: int(len(ids) * rng.choice([0.02, 0.5, 0.9, 1, 1]))].tolist()
    for name in rng.choice(switches, rng.choice([0, 0, 1, 3])):
        tracker.set_switch(name, [True, False, None][rng.integers(3)], time)
    tracker.update_many({name: readings[name] for name in sent[10:]}, time)
    for name in sent[:10]:
        step = tracker.update(name, readings[name], time, good=rng.random() < 0.9)
        assert step.objective >= 0
    tracker.peek()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "seed", sorted({*range(int(os.environ.get("CHAOS_SEEDS", "12"))), *_TELLING})
)
def test_good_scans_put_any_history_right(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng)
    options = {
        "method": str(rng.choice(["full", "full", "decoupled", "dc"])),
        "bad_data": str(rng.choice(["remove", "recover"])),
        "use_inferred_positions": bool(rng.random() < 0.8),
        "external": External() if rng.random() < 0.3 else None,
    }
    tracker, time, active = grid.tracker(**options), 0.0, set()
    for _ in range(10):
        time += rng.choice([0.1, 1, 1, 30, 70])
        abuse(tracker, grid, rng, time)
        result = tracker.settle()
        for event in result.events:
            assert (event.id in active) == (event.state == "cleared")
            active ^= {event.id}
        assert active == {alarm.id for alarm in result.alarms}
        assert not (result.settled and any(alarm.kind == "diverged" for alarm in result.alarms))
        assert result.settled == np.isfinite(result.objective)
        assert result.converged or np.isnan(result.vm_pu).all()
        assert set(result.critical_points) <= set(grid.points.ids)
        if rng.random() < 0.1:
            checkpoint, tracker = tracker.checkpoint(), grid.tracker(**options)
            tracker.restore(checkpoint)

    for name, closed in zip(grid.network.switch_ids, grid.closed.tolist(), strict=True):
        tracker.set_switch(name, closed, time + 1)
    # Readings that the method's own model meets exactly, which the DC model's true ones are not.
    fresh = grid.estimate(grid.scan(), method=options["method"], false_alarm_rate=1e-300)
    values = np.where(fresh.residuals.used, fresh.residuals.estimated, grid.truth)
    exact = dict(zip(grid.points.ids, values, strict=True))
    for later in range(1, 7):
        tracker.update_many(exact, time + later)
        result = tracker.settle()
    assert not result.alarms
    assert_same_state(result, fresh, 1e-7)
