"""What a model calls the parts of its game, for figures and summaries."""

from typing import Any, NamedTuple


class Words(NamedTuple):
    player: str = "player"
    row: str = "constraint"  # of a shared constraint: a market, an hour, a link
    use: str = "use"  # what that constraint bounds
    limit: str = "limit"
    action: str | None = None  # in a mixed game: a switch, or one of the listed actions


def words_of(owner: Any) -> Words:
    """The words of a model or of the game that it built. Anything else has the general ones."""
    return getattr(owner, "_words", Words())
