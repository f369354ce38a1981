"""The native backend: the Python that lays problems out for the compiled kernel, and drives it."""
