"""Turn an ONNX file into a Keras model."""
