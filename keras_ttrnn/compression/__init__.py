"""Turn a trained model into a TT model."""
