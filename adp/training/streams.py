"""Separate random sequences, so that training never sees the paths on which policies are compared."""

from enum import IntEnum


class Stream(IntEnum):
    """The `stream` of `Graph.sample`. Evaluation uses 0."""

    TRAINING = 1
    VALIDATION = 2
    GAP = 3
    TUNING = 4
