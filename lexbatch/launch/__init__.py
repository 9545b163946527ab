"""Run a function that is written for one instance over a whole batch, on the host or on a GPU."""
