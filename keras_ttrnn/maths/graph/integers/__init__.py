"""Turn a graph of real numbers into one of integers."""
