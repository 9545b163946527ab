"""The figures and the page of a run."""
