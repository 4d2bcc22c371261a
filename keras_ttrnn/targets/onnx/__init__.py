"""Write a graph as an ONNX file, and run one. Only `nodes` and `runtime` import without `onnx`."""
