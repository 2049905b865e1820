"""What the benchmarks and the tests share: timing, outside solvers, and games with known answers."""
