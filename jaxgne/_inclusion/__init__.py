"""A game as a monotone inclusion: its operator, its natural units and its residual."""
