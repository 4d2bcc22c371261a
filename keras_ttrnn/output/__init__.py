"""What reaches the user: files, tables, progress bars and plots."""
