"""The flags of each command. Nothing here may import TensorFlow, so that help comes at once.

For that reason the defaults are spelled out. A test compares them with the real ones.
"""
