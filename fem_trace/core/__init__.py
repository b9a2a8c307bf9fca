"""Blocks of functions, operators on them, results and errors: NumPy and SciPy only."""
