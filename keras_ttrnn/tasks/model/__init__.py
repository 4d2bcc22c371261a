"""The classifier, and its own layers."""
