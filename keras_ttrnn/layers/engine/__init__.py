"""Runs a recurrence: one step from its equations and plans, and the loops over time."""
