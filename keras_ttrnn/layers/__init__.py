"""What a user puts in a model: arguments, weights, configs and the equations of each cell."""
