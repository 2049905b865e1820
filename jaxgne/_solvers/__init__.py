"""Solvers, each of which takes a task to an outcome, and the policy that chooses among them."""
