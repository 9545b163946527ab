"""Compiled code that works on one instance and its scratch, and allocates nothing while it does."""
