"""Write a graph as C99, and compile that for this machine."""
