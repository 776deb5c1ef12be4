"""The parts of fitted value iteration that can be replaced. Pass a `Variant` to `adp.train` for a fitted class.

The loop that uses them is in `policies/value_iteration/algorithm.py`, and docs/guides/policy-classes.md describes them.
"""

from policies.value_iteration.acceptance import Acceptance, BestOnValidation, Fit, LatestUntilSettled
from policies.value_iteration.sampling import AcrossLevels, InBox, NearVisits, OnGrid, SamplingRegion, StateSampling
from policies.value_iteration.stabilisation import DampedAndWeighted, Stabilisation
from policies.value_iteration.variant import CASTELLANO, Variant

__all__ = [
    "CASTELLANO",
    "Acceptance",
    "AcrossLevels",
    "BestOnValidation",
    "DampedAndWeighted",
    "Fit",
    "InBox",
    "LatestUntilSettled",
    "NearVisits",
    "OnGrid",
    "SamplingRegion",
    "Stabilisation",
    "StateSampling",
    "Variant",
]
