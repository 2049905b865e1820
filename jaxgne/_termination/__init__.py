"""Termination: the only code that gives a status. It reads the game, and nothing of a solver."""
