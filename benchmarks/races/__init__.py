"""Races against other solvers, and tests of scale. Run one with benchmarks/run.py."""
