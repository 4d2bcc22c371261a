"""Choose the width and the trains of each layer, and fit their weights."""
