"""Send phasors over IEEE C37.118 through the bridge to the daemon, and time the estimates.

python -m benchmarks.phasors [--case case118] [--rate 50] [--seconds 30]
"""

import argparse
import json
import sys
import tempfile

from tests.support.wire.phasor_run import run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case118")
    parser.add_argument("--rate", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=20)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        figures = run(folder, arguments.case, arguments.rate, arguments.seconds)
    print(json.dumps(figures, indent=2))
    sys.exit(figures["readings_shed"] > 0)
