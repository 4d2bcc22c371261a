"""The `keras-ttrnn` command: arguments, progress, tables and plots."""
