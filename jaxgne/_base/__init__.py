"""Tools that know nothing of games: pytrees, input checks, tracing and control flow."""
