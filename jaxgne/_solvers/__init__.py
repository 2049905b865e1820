"""The solvers. Each takes a task to an outcome, and none gives a status."""
