"""A game as a problem: its inclusion, its complementarity form, presolve and scaling."""
