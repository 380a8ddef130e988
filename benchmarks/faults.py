"""Restart the broker and kill -9 the daemon at random moments, and see what is lost.

python -m benchmarks.faults [--restarts 20] [--kills 20] [--seed 1]
"""

import argparse
import json
import sys
import tempfile

from tests.support.wire.fault_run import passed, run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restarts", type=int, default=100)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    with tempfile.TemporaryDirectory() as scratch:
        outcome = run(scratch, **vars(parser.parse_args()))
    print(json.dumps(outcome, indent=2))
    sys.exit(not passed(outcome))
