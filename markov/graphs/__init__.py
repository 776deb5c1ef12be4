"""Uncertainty graphs, their outcomes and their paths."""
