"""A loop over a batch, forwards and backwards, with one sequence in each lane of a vector.

Every product is then a weight times a vector, so no shape needs padding or a transpose. The C that
is the same for all loops lies beside `passes.py`, and includes the `step.h` that it writes.
"""
