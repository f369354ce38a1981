"""Where to build generators and batteries, and how large."""
