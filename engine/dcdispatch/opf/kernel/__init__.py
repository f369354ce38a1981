"""The compiled recursion. `records` defines its tables, and `steps` is the way in."""
