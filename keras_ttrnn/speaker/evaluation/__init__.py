"""From embeddings to trials and error rates."""
