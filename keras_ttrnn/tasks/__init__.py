"""Sequence classification: its data, its model, its training recipe and the comparison."""
