"""What benchmarks and tests share: timing, outside solvers, and games with known answers."""
