"""Load, walk and copy whole models."""
