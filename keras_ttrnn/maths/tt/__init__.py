"""The mathematics of tensor trains, in NumPy alone.

A tensor train holds a large matrix as a chain of small arrays, its *cores*. Neighbouring cores
share an axis, a *bond*, whose size is the *rank*.
"""
