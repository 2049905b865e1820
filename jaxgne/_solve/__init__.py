"""The loop, its statuses and solutions, derivatives, and batches."""
