"""The stage program, `solve`, its three back ends and its derivative."""
