"""The conic backend: the model as written, in cvxpy. It is the reference for the native one."""
