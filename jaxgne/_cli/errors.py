"""How a command refuses its input."""


class UsageError(Exception):
    """A mistake in the command, which is reported in one line."""
