"""YAML and tables in, one frozen and validated `Case` out."""
