"""One file per algorithm, and the checker."""
