"""From a Keras model to C: lower it, have `targets/c` write it, and check the result."""
