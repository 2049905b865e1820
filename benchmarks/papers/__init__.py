"""The papers' experiments. Run one with benchmarks/run.py."""
