"""Uncertainty: records, hydrologic states, graphs and autoregressions. The public names are in `adp`."""
