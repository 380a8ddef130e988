"""Files and checks that the format tests share."""

from dataclasses import fields

import numpy as np
import pytest

from gridtrack import InputError
from tests.support.paths import ROOT

EXAMPLE = ROOT / "config" / "ieee14"

THREE_BUSES = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3  0  0 0 0 1 1 0 110 1 1.1 0.9;
  2 1 20  5 0 0 1 1 0 110 1 1.1 0.9;
  3 1 30 10 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
  1 50 0 99 -99 1.02 100 1 99 0;
];
mpc.branch = [
  1 2 0.01 0.1 0.02 0 0 0 0 0 1;
  2 3 0.02 0.2 0.04 0 0 0 0 0 1;
];
"""


def saved(directory, content, name="file.txt"):
    path = directory / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(read, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        read(*arguments, **keywords)
    return str(caught.value)


def assert_same_columns(one, other):
    for column in fields(one):
        ours, theirs = getattr(one, column.name), getattr(other, column.name)
        if isinstance(ours, np.ndarray):
            np.testing.assert_allclose(ours, theirs, rtol=1e-13, err_msg=column.name)
        else:
            assert ours == theirs, column.name


def assert_same_network(one, other):
    assert one.base_mva == other.base_mva
    for part in ("buses", "branches", "generators", "breakers"):
        assert_same_columns(getattr(one, part), getattr(other, part))
