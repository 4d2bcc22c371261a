"""Judge a classifier on an endless stream, and turn its scores into events."""
