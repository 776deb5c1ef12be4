"""Policies that say what they want, and leave it to the stage to come as near as it can."""
