"""Take in what the user gives: the layers that can be replaced, and the data."""
