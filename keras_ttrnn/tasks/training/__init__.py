"""The recipe, and the comparison of models that follow it."""
