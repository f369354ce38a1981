"""Independent models that the product is held against. None of them imports it."""
