"""Tensor-train mathematics: shapes, contraction plans and decomposition, in NumPy alone."""
