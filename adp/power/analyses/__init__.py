"""Studies of a whole system: commitment, the value of information, and a smaller network."""
