"""The Jacobian of the KKT conditions in each of its forms, and the Newton systems built on it."""
