"""Newton's method on the totals of an affine aggregative game."""
