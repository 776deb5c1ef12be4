"""Rollouts, bounds, comparisons and sensitivities."""
