"""Newton systems on the structure of a game, for the interior point and for derivatives."""
