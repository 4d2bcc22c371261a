"""The encoder, its own layers, and the embeddings that it gives."""
