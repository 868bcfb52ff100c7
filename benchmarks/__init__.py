"""The measurements behind the docs. Run each as `python -m benchmarks.NAME`."""

import os

# As `hrs` does, or the fits would round differently for each number of cores. NumPy reads it once.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
