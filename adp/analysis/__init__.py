"""What is done with finished policies: comparisons, bounds, sensitivities and sweeps."""
