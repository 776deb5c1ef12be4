"""A stage's algebra, and its scaled arrays."""
