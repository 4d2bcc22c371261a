"""A model as plain arithmetic on one step at a time, from which C and ONNX are written."""
