"""Readings by id and in columns, in every form that callers give them."""

import copy
import pickle
from decimal import Decimal

import numpy as np
import pytest

from gridtrack import InputError, Readings
from gridtrack.packing import Packed
from gridtrack.timeline.by_id import ById
from tests.support.grids import standard


def test_any_ids_in_any_order_come_out_with_their_own_values(rng):
    points = standard("case14").points
    reader, kinds = ById(points), [float, int, np.float32, np.float64, str, Decimal, bool]
    rows = np.arange(len(points))
    for time in range(200):
        if rng.random() < 0.5:
            rows = rng.permutation(len(points))[: rng.choice([0, 1, 5, len(points)])]
        # Equal strings need not be the same objects, and −1 is also the C interface's failure.
        ids = [points.ids[row] if time % 3 else points.ids[row].encode().decode() for row in rows]
        kind = kinds[time % len(kinds)]
        values = {name: kind(int(rng.integers(-2, 3))) for name in ids}
        readings = reader.read(values, float(time))
        assert readings.point.tolist() == rows.tolist() and (readings.time == time).all()
        assert readings.value.tolist() == [float(value) for value in values.values()]


@pytest.mark.parametrize("wrong", [None, "high", [1.0], 10**400, 1j])
def test_a_refused_batch_names_its_point_and_leaves_no_trace(wrong):
    points = standard("case14").points
    reader = ById(points)
    with pytest.raises(InputError, match=r"point 'q2': .* is not a number"):
        reader.read({"p2": 1.0, "q2": wrong}, 0.0)
    with pytest.raises(InputError, match="unknown point 'nope'"):
        reader.read({"v1": 1.0, "nope": 2.0}, 0.0)
    readings = reader.read({"p2": 3.0, "q2": 4.0}, 0.0)
    assert [points.ids[row] for row in readings.point] == ["p2", "q2"]
    assert readings.value.tolist() == [3.0, 4.0]


def test_columns_of_other_types_and_layouts_give_the_same_estimate(rng):
    grid, count = standard("case14"), len(standard("case14").points)
    values, frozen = grid.noisy(rng), np.full(count, np.nan)
    frozen.flags.writeable = False
    odd = np.arange(count, dtype=np.int32), values.repeat(2)[::2], np.zeros(count, int), frozen
    results = []
    for readings in (Readings.of(odd[0], values, 0), Readings(*odd, np.ones(count, np.uint8))):
        (tracker := grid.tracker()).take(readings)
        results.append(tracker.settle().vm_pu)
    np.testing.assert_array_equal(*results)
    with pytest.raises(InputError, match="one length"):
        Readings(*odd, np.ones(count - 1, bool))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_of_packed_arrays_points_at_its_own(copied):
    packed = Packed((np.arange(3.0), np.ones(2, bool)))
    twin = copied(packed)
    for owner, other in ((packed, twin), (twin, packed)):
        addresses = np.frombuffer(owner, np.uint64)
        assert owner.contents[0].ctypes.data in addresses
        assert other.contents[0].ctypes.data not in addresses
