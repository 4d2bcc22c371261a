"""TensorFlow's loop, compiled with XLA a tile at a time."""
