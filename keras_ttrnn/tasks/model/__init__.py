"""The models of a task, and their own layers."""
