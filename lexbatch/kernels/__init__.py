"""The compiled solvers. They allocate nothing, so the same source runs on the host and on a GPU."""
