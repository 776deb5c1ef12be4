"""From CVXPY stages or StochOptFormat to a compiled `Problem`."""
