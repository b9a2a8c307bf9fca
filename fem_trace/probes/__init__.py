"""Gaussian processes on a mesh."""
