"""Run from the repository root as `python -m benchmarks.NAME`, with nothing else running."""
