"""The result tables, what they add up to, and the folder that keeps them."""
