"""Time and memory beside Keras's own layers, always measured side by side in one run."""
