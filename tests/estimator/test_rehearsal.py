"""No reading has to wait for the compiler."""

import subprocess
import sys

SCRIPT = """
import gc, numpy as np
from numba.core.registry import CPUDispatcher
from gridtrack.rehearsal import warm_up
from tests.support.grids import standard
from tests.support.scenarios.lessons import Moving, Run, biased

def compiled():
    kernels = (one for one in gc.get_objects() if isinstance(one, CPUDispatcher))
    own = (one for one in kernels if one.py_func.__module__.startswith("gridtrack"))
    return {(one.py_func.__name__, types) for one in own for types in one.signatures}

warm_up()
before, moving = compiled(), Moving(standard("case14"))
run = Run(moving, np.random.default_rng(0))
run.go(12, spoil=biased(20, 30.0))
run.go(25, moving.changed("tap", 9, 0.04)).bus_table()
run.tracker.set_switch("branch-7", False, 40.0)
run.go(2).point_table()
print(sorted(name for name, _ in compiled() - before))
"""


def test_a_run_with_faults_needs_no_kernel_that_warm_up_did_not_compile():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[]"
