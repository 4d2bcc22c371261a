"""The loop over time in generated C or CUDA, and its bridge to each back end."""
