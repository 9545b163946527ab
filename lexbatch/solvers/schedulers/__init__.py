"""Users' own functions, run as solvers. Their other parts are loaded, compared and sent in the same way."""
