"""From audio files to batches of features."""
