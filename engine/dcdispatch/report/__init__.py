"""Reports: one HTML file that needs nothing else, and the same totals as tables."""
