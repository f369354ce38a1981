"""One period at a time: read, solve, store, log."""
