"""Ways for a whole model to leave the package: as plain Keras layers, or as a LiteRT file."""
