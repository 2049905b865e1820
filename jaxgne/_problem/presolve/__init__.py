"""Presolve: a smaller game with the same equilibria, where a mixed game's structure allows."""
