"""Schedulers: users' own functions, run as solvers."""
