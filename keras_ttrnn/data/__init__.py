"""From a file or a name to checked splits."""
