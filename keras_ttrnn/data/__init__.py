"""Read a user's data in two steps: learn a schema from it, and apply that schema.

Training and prediction share the second step, so new data is never guessed at afresh.
"""
