"""Trace estimators that know no discretization: NumPy and SciPy only."""
