"""Tensor trains, and models as graphs of plain arithmetic. It needs NumPy alone."""
