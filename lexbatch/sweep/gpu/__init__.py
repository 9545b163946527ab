"""A worker's GPU, and the comparisons with the host that it must pass."""
