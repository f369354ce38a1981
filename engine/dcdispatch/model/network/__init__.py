"""The lines: as the solver sees them, and what flows in them."""
