"""From a file to its table: the header, the rows of data, their stamps and their numbers."""
