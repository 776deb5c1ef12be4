"""The derivative of a solved stage, the same for every back end."""
