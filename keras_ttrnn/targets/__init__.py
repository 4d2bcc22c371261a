"""What a graph is written as. Nothing here knows Keras."""
