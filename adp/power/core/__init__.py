"""What every part of a system is made of: checked fields, the horizon, series, and the stage's builder."""
