"""Sources of uncertainty."""
