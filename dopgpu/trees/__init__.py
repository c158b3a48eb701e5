"""Trees and sentences: the types, reading, writing, cleaning and binarizing."""
