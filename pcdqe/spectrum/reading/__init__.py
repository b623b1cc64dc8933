"""The layouts of spectrum files. `reader.read_spectrum` is the way in, and returns plain arrays."""
