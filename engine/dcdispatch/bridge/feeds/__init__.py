"""Downloads prices and forecasts into the folders that a case's profiles are read from."""
