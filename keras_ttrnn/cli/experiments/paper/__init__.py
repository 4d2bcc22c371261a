"""The experiments of Onu, Miller and Precup, and ours on the same tasks."""
