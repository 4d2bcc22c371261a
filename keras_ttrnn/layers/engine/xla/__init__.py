"""The einsum path on TensorFlow, compiled by XLA for tiles of a fixed shape.

`tiling.py` cuts a batch into tiles, `scan.py` loops over them, and `chunk.py` runs one.
"""
