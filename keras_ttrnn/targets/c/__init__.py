"""Write a graph's steps as C, and compile it."""
