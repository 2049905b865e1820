"""Factorisations and Krylov methods, which know nothing of games."""
