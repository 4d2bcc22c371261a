"""Read an ONNX file as a Keras model. `importing.py` is the place to start."""

from keras_ttrnn import extras

extras.require("onnx", "onnx")
