"""Benchmarks. Run each from the project's root as `python -m benchmarks.<name>`."""

import os

# Before NumPy or torch is imported: every figure is for one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", MPLBACKEND="Agg")
