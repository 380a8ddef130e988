"""`python -m gridtrackd` is the `gridtrack` command."""

import sys

from gridtrackd.cli import main

sys.exit(main())
