"""The verdict on a point. It reads the game at that point, and nothing of the solver."""
