"""Write a graph as C, and compile it: for export in `writing.py`, and for training in `lanes/`."""
