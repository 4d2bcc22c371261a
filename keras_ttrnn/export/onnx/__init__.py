"""Write a graph as an ONNX file."""
