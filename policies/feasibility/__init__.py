"""Learning which states have a feasible future."""
