"""Send ten times the scans that the daemon can settle, and watch it from outside.

python -m benchmarks.flood [--case case118] [--seconds 30] [--factor 10]
"""

import argparse
import json
import sys
import tempfile

from tests.support.wire.flood_run import passed, run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case118")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--factor", type=float, default=10)
    with tempfile.TemporaryDirectory() as scratch:
        outcome = run(scratch, **vars(parser.parse_args()))
    print(json.dumps(outcome, indent=2))
    sys.exit(not passed(outcome))
