"""What `bench` and `reproduce` run: evidence about the product, and no part of it."""
