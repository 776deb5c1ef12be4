"""SMPS (Birge and others, 1987): a core file, a time file and a stoch file, one module each, and then the problem."""
