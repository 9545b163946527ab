"""Readers for users' files.

`formats` turns bytes into cells, and `columns` turns cells into labels, numbers and wavelengths. The modules here
say what a table means: requests, an edge list, a trace, a converter or weights.
"""
