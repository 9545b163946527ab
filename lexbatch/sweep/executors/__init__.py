"""Where shards run. This package is the only one that knows Ray.

The process that holds a connection to Ray imports it too, and must start quickly, so nothing is imported here.
"""
