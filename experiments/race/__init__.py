"""A race against other solvers: the time to reach a given error. See `__main__`."""
