"""PyPSA's CSV folders."""
