"""Value-function families and their fits. The public names are in `adp`."""
