"""Train and use a speaker encoder."""
