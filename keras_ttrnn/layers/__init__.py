"""Keras layers whose matrices are tensor trains."""
