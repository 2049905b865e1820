"""Tools that know nothing of games: pytrees, number types and input checks."""
