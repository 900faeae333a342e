"""Settings that must be in place before NumPy and Matplotlib load."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small and the tests run in parallel, so BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
