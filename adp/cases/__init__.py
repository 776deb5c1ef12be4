"""The built-in cases, and loading any case by name or file."""
