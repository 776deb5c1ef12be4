"""Thermal plants: their costs and fuels, their ramps, and switching them on and off."""
