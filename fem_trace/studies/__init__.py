"""Refinement studies and multilevel traces."""
