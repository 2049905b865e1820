"""Monte-Carlo runs: in chunks, resumable, and on one machine or many."""
