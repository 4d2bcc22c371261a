"""The loop over time in generated C, and its bridge to each back end."""
