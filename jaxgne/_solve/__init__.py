"""From a call to a solution: the plan, the loop that escalates, batches, and the derivative."""
