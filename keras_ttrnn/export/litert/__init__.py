"""Write a model as a LiteRT file, through TensorFlow's converter."""
