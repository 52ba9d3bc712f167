"""Settings for every test."""

import os

# The reference computations are small, and BLAS threads only spin against those of fextx.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
