"""Turn the layers of a Keras model into the nodes of a graph."""
