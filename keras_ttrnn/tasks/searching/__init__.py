"""What `find` tries, in which order, and the tuner that runs it."""
