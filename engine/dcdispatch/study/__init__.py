"""Scenarios of one case, solved side by side and compared."""
