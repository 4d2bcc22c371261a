"""Read a model that Keras 2 saved, so that it computes what it did in that release."""
