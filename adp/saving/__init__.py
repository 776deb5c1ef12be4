"""The file format of policies and checkpoints."""
