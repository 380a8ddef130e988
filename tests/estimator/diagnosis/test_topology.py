"""Wrong switch positions, with the published cases."""

from dataclasses import fields, replace

import numpy as np
import pytest

from gridtrack import Alarm
from gridtrack.network.model import Branches
from gridtrack.results import Checkpoint
from tests.support.grids import example, standard
from tests.support.reference import assert_same_state
from tests.support.scenarios.substations import (
    AND_A_HALF,
    RING,
    detail,
    metered,
    without_breaker_meters,
)
from tests.support.scenarios.switchings import noise_free_objective, outages


def branch_between(network, one, other):
    ids, branches = network.buses.ids, network.branches
    ends = [{ids[f], ids[t]} for f, t in zip(branches.from_bus, branches.to_bus, strict=True)]
    return ends.index({str(one), str(other)})


def with_line_11_14(network):
    copy = branch_between(network, 13, 14)
    columns = {
        f.name: np.append(
            getattr(network.branches, f.name), getattr(network.branches, f.name)[copy]
        )
        for f in fields(Branches)
    }
    columns["from_bus"][-1], columns["ids"] = 10, (*network.branches.ids, "21")
    return replace(network, branches=Branches(**columns | {"names": ()}))


def topology_alarm(result):
    (alarm,) = result.alarms
    assert alarm.kind == "topology"
    return alarm


def stations(buses):
    return {int(bus) if len(bus) < 3 else int(bus[:-2]) for bus in buses}


@pytest.mark.parametrize(
    ("case", "ends", "wrongly_out", "published_size"),
    [
        ("case14", (1, 5), True, 8),
        ("case14", (11, 14), False, 6),
        ("case_ieee30", (14, 15), True, 12),
    ],
)
@pytest.mark.parametrize("breaker_level", [False, True])
def test_the_three_published_cases(case, ends, wrongly_out, published_size, breaker_level):
    plain = standard(case).network
    plain = with_line_11_14(plain) if ends == (11, 14) else plain
    line, network = branch_between(plain, *ends), plain
    wrong = (network.switch_ids[line],)
    if breaker_level:  # the line is cut off at its second end
        network = detail(plain, {ends[0]: AND_A_HALF, ends[1]: RING})
        section = network.branches.to_bus[line]
        at_end = (network.breakers.from_bus == section) | (network.breakers.to_bus == section)
        wrong = tuple(np.array(network.breakers.ids)[at_end].tolist())
    grid = metered(network, len(plain.buses), breakers=True, sigma_mw=0.02)
    true, reported = (grid, grid.but(opened=wrong))[:: 1 if wrongly_out else -1]
    result = reported.estimate(true.scan())
    alarm = topology_alarm(result)
    assert sorted(alarm.switches) == sorted(wrong)
    assert stations(alarm.details["zone"]) == set(ends)
    assert alarm.details["cosine"] >= 0.99
    inside = np.isin(np.array(plain.buses.ids, int), list(stations(alarm.details["subnetwork"])))
    assert inside.sum() <= published_size
    taken = np.repeat(inside[plain.terminal_bus].reshape(-1, 2).all(axis=1), 2)
    assert np.bincount(plain.terminal_bus[taken], minlength=len(inside))[inside].min() >= 2
    assert_same_state(result, true.estimate(true.scan()))


@pytest.mark.parametrize(
    ("case", "ends", "wrongly_out"),
    [
        ("case_ieee30", (12, 16), True),
        ("case_ieee30", (1, 3), True),
        ("case_ieee30", (12, 15), False),
        ("case14", (2, 3), True),
        ("case14", (3, 4), True),
        ("case14", (9, 14), True),
    ],
)
def test_the_further_published_cases_have_the_wrong_branch_in_the_zone(
    case, ends, wrongly_out, rng
):
    network = standard(case).network
    grid = metered(network, len(network.buses), breakers=False)
    wrong = (network.switch_ids[branch_between(network, *ends)],)
    true, reported = (grid, grid.but(opened=wrong))[:: 1 if wrongly_out else -1]
    alarm = topology_alarm(reported.estimate(true.scan(rng)))
    assert set(ends) <= stations(alarm.details["zone"]) and alarm.switches == list(wrong)


def test_every_loaded_branch_of_case14_is_named_both_ways():
    grid = standard("case14")
    for wrong, out in outages(grid):
        for true, reported in ((grid, out), (out, grid)):
            if noise_free_objective(true, reported) > 100:
                assert topology_alarm(reported.estimate(true.scan())).switches == list(wrong)


def test_a_heap_of_blamed_meters_is_no_cheaper_than_one_switch(rng):
    grid = standard("case118")
    for _ in range(4):
        readings = grid.but(opened=("branch-38",)).scan(rng)
        assert topology_alarm(grid.estimate(readings)).switches == ["branch-38"]


def test_the_dc_method_names_the_switch_too():
    grid = standard("case14")
    dc = grid.estimate(grid.scan(), method="dc", false_alarm_rate=1e-300)
    readings = {f"p{bus}": value for bus, value in zip(dc.bus_ids, dc.p_mw, strict=True)}
    readings |= {f"pf{k}": value for k, value in enumerate(dc.flows.p_from_mw, 1)}
    result = grid.but(opened=("branch-2",)).estimate(readings, method="dc")
    assert topology_alarm(result).switches == ["branch-2"]
    assert_same_state(result, dc)


def test_a_wrong_switch_and_a_bad_meter_are_both_named(rng):
    grid = standard("case118")
    result = grid.estimate(grid.but(opened=("branch-50",)).scan(rng, q100=-200))
    assert {(a.kind, *a.points, *a.switches) for a in result.alarms} == {
        ("topology", "branch-50"),
        ("bad_data", "q100"),
    }


def test_two_wrong_switches_are_both_named(rng):
    grid = standard("case118")
    result = grid.but(opened=("branch-8",)).estimate(grid.but(opened=("branch-141",)).scan(rng))
    assert result.inferred_positions == {"branch-8": True, "branch-141": False}
    assert {alarm.kind for alarm in result.alarms} == {"topology"}


def test_a_bridge_reported_open_is_shown_closed_by_the_meters_beyond_it(rng):
    grid = standard("case118")
    result = grid.but(opened=("branch-184",)).estimate(grid.scan(rng))
    assert topology_alarm(result).switches == ["branch-184"] and result.energised.all()


def test_the_alarm_lasts_until_the_report_agrees(rng):
    grid = standard("case14")
    true, tracker = grid.but(opened=("branch-7",)), grid.tracker()
    tracker.update_many(true.scan(rng), 0.0)
    result = tracker.settle()
    alarm = topology_alarm(result)
    assert (alarm.details["reported"], alarm.details["inferred"]) == (
        {"branch-7": "closed"},
        {"branch-7": "open"},
    )
    assert result.inferred_positions == {"branch-7": False} and "branch-7 open" in result.notes[0]
    tracker.update_many(true.scan(rng), 1.0)
    assert tracker.settle().alarms == [alarm]
    tracker.set_switch("branch-7", False, 1.2)
    result = tracker.settle()
    assert [(event.id, event.state) for event in result.events] == [(alarm.id, "cleared")]
    assert not result.alarms and not result.inferred_positions


def test_the_alarm_clears_when_the_switch_follows_its_report(rng):
    grid = standard("case14")
    tracker = grid.tracker()
    for time, true in enumerate([grid.but(opened=("branch-7",)), grid]):
        tracker.update_many(true.scan(rng), time)
        assert len(tracker.settle().alarms) == 1 - time


def test_config_can_keep_the_reported_position(rng):
    grid = standard("case14")
    result = grid.but(opened=("branch-7",)).estimate(grid.scan(rng), use_inferred_positions=False)
    assert topology_alarm(result).details["estimate_uses"] == "reported"
    assert result.flows.p_from_mw[6] == 0 and result.objective > result.threshold


def test_unknown_positions_are_inferred_or_called_unverifiable(rng):
    grid = standard("case14")
    grid = grid.but(points=replace(grid.points, sigma=3 * grid.points.sigma))
    tracker = grid.tracker()
    for switch in ("branch-3", "branch-7", "branch-19"):  # the last carries half a σ
        tracker.set_switch(switch, None, 0.0)
    tracker.update_many(grid.but(opened=("branch-7",)).scan(), 0.0)
    result = tracker.settle()
    assert result.inferred_positions == {"branch-3": True, "branch-7": False}
    assert result.unverified_switches == ["branch-19"] and not result.alarms


@pytest.mark.parametrize("wrong", [("cb-491-492",), ("cb-2-201", "cb-202-203")])
def test_bus_splits_and_false_splits(wrong, rng):
    grid = example("ieee14-substations")
    for true, reported in ((grid, grid.but(opened=wrong)), (grid.but(opened=wrong), grid)):
        readings = true.scan(rng)
        result = reported.estimate(readings)
        assert sorted(topology_alarm(result).switches) == sorted(wrong)
        assert_same_state(result, true.estimate(readings))


def test_breakers_that_cannot_be_told_apart_are_a_group(rng):
    grid, wrong = without_breaker_meters(example("ieee14-substations")), ("cb-2-201", "cb-202-203")
    result = grid.but(opened=wrong).estimate(grid.scan(rng))
    alarm = topology_alarm(result)
    assert sorted(alarm.switches) == sorted(wrong) == result.unverified_switches
    assert len(alarm.details["inferred"]) == 1


def test_an_inferred_breaker_is_given_up_once_the_readings_fit_its_report():
    grid = example("ieee14-substations")
    tracker = grid.tracker()
    for time in range(8):
        tracker.update_many(grid.but(shut=("cb-4-492",)).scan(), time)
        assert tracker.settle().inferred_positions == {"cb-4-492": True}
    tracker.update_many(grid.scan(), 8)
    assert not tracker.settle().alarms


def test_buses_whose_voltage_meters_read_live_do_not_stay_blacked_out():
    grid = standard("case33bw")  # all its flows are within the standard plan's noise
    tracker = grid.tracker()
    inferred = {"inferred": {"branch-18": "open"}, "alternatives": []}
    tracker.restore(
        Checkpoint({}, {}, [Alarm("topology", "", switches=["branch-18"], details=inferred)])
    )
    tracker.update_many(grid.scan(), 0.0)
    result = tracker.settle()
    assert result.energised.all() and not result.alarms
