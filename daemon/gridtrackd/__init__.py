"""The gridtrack daemon and command line."""

import os

# Read when NumPy loads. OpenBLAS would share each long dot product among threads that wait for one
# another, which on a busy machine makes a scan several times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
