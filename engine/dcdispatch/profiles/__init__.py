"""Files in, series on one time grid out."""
