"""The compiled loop that runs the splitting methods."""
