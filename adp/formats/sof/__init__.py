"""StochOptFormat 1.0, whose stages are MathOptFormat 1.x models."""
