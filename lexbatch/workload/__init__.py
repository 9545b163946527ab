"""Instances drawn from random streams, in one array source for NumPy and CuPy."""
