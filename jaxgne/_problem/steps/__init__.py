"""What the step sizes of splitting are made from: scales, constants, and what a run learns."""
