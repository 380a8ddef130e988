from dataclasses import replace

import numpy as np
import pytest

import gridtrack
from gridtrack import Alarm
from gridtrackd.engine.limits import LimitWatch


@pytest.fixture
def network(site):
    """Bus 4 and branch 4 alone have limits."""
    buses, branches = site.network.buses, site.network.branches
    only = lambda count, limit, none: np.where(np.arange(count) == 3, limit, none)  # noqa: E731
    return replace(
        site.network,
        buses=replace(buses, vm_min_pu=only(14, 0.95, 0), vm_max_pu=only(14, 1.05, np.inf)),
        branches=replace(branches, rating_mva=only(20, 80, np.inf)),
    )


@pytest.fixture
def scan(site, network):
    solved = gridtrack.estimate(network, site.points, site.values())

    def with_values(vm_pu, loading_percent=50, **more):
        flows = replace(
            solved.flows, loading_percent=np.where(np.arange(20) == 3, loading_percent, 0)
        )
        return replace(solved, vm_pu=np.full(14, vm_pu), flows=flows, **more)

    return with_values


def told(events):
    return [(e.state, *e.buses, *e.branches, e.details["limit"]) for e in events]


def test_a_limit_is_raised_once_and_cleared_only_well_inside(network, scan):
    watch = LimitWatch(network, [], is_on=True)
    assert watch.review(scan(1.0)) == []
    raised = watch.review(scan(1.051, 101))
    assert told(raised) == [("raised", "4", 1.05), ("raised", "4", 100)]
    assert [one.details["value"] for one in raised] == [1.051, 101]
    assert raised[0].id != raised[1].id and "above its upper limit" in raised[0].message
    for unchanged in (scan(1.049, 99), scan(np.nan, np.nan), scan(1.0, settled=False)):
        assert watch.review(unchanged) == []
    assert told(watch.review(scan(0.9, 96))) == [
        ("cleared", "4", 1.05),
        ("cleared", "4", 100),
        ("raised", "4", 0.95),
    ]
    dead = scan(np.nan, energised=np.zeros(14, bool))
    assert told(watch.review(dead)) == [("cleared", "4", 0.95)]


def test_alarms_outlast_a_restart_and_end_with_the_option(network, scan):
    stored = [Alarm(**vars(a)) for a in LimitWatch(network, [], True).review(scan(1.06, 120))]
    watch = LimitWatch(network, stored, is_on=True)
    assert watch.review(scan(1.049, 99)) == []
    assert [alarm.id for alarm in watch.active] == [alarm.id for alarm in stored]
    switched_off = LimitWatch(network, stored, is_on=False)
    assert [one.state for one in switched_off.review(scan(1.06, 120))] == ["cleared"] * 2
    assert switched_off.review(scan(1.06, 120)) == []


def test_equal_limits_are_a_set_point(network, scan):
    held = replace(network.buses, vm_min_pu=np.ones(14), vm_max_pu=np.ones(14))
    assert LimitWatch(replace(network, buses=held), [], is_on=True).review(scan(1.001)) == []
