"""A model as a graph of arithmetic on one step at a time. Every target is written from it.

`nodes.py` has the operations, `schedule.py` whole graphs, and `recurrence.py` the step of a cell.
`gradients.py`, `streams.py` and `integers/` turn one graph into another.
`interpreter.py` runs any graph in NumPy.
"""
