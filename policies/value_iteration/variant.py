"""Which fitted value iteration is run."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from markov.errors import InputError, unknown
from markov.public import public
from policies.value_iteration.acceptance import Acceptance, BestOnValidation, LatestUntilSettled
from policies.value_iteration.sampling import AcrossLevels, InBox, NearVisits, OnGrid, StateSampling
from policies.value_iteration.stabilisation import DampedAndWeighted, Stabilisation


@public("adp.value_iteration")
@dataclass(frozen=True, kw_only=True)
class Variant:
    """A variant of fitted value iteration, for the option `variant` of "quadratic", "neural", "grid" and your families.

    Attributes
    ----------
    sampling : StateSampling
        Where each backward pass samples the cost-to-go.
    acceptance : Acceptance or None
        Which pass is kept. None makes one backward pass, and does not validate it; or two, if a state lacks a bound,
        so that the second can sample where the first one's policy goes.
    stabilisation : Stabilisation or None
        How the samples are changed before a fit. None, the default, fits them as they are.

    Raises
    ------
    InputError
        If a field is not an instance of its interface.

    Examples
    --------
    >>> import adp
    >>> variant = adp.value_iteration.Variant(sampling=adp.value_iteration.InBox(), acceptance=None)
    >>> adp.train(adp.load_case("uruguay"), "quadratic", variant=variant, n_samples=30).training.iterations
    1
    """

    sampling: StateSampling = dataclasses.field(default_factory=NearVisits)
    acceptance: Acceptance | None = dataclasses.field(default_factory=BestOnValidation)
    stabilisation: Stabilisation | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sampling, StateSampling):
            raise InputError(f"sampling must be an adp.value_iteration.StateSampling, not {self.sampling!r:.80}")
        if not isinstance(self.acceptance, Acceptance | None):
            raise InputError(
                f"acceptance must be an adp.value_iteration.Acceptance or None, not {self.acceptance!r:.80}"
            )
        if not isinstance(self.stabilisation, Stabilisation | None):
            raise InputError(
                f"stabilisation must be an adp.value_iteration.Stabilisation or None, not {self.stabilisation!r:.80}"
            )


MANY_STATES = 20
"""With more states than this, the default samples across levels, and damps and weighs its fits.

A quadratic is the exception, since that made it worse on Brazil's plants.
"""

CASTELLANO = Variant(sampling=OnGrid(), acceptance=None)
"""The method of Castellano et al.: one backward pass on a grid. `quadratic` then fits the values alone, as they do."""

_SAMPLINGS: dict[str, StateSampling] = {
    "grid": OnGrid(),
    "box": InBox(),
    "visited": NearVisits(),
    "levels": AcrossLevels(),
}


def chosen_sampling(
    variant: str | Variant, sampling: str | None, grid: int | Sequence[int] | None, has_many_states: bool = False
) -> StateSampling:
    """The sampling that these options of `train` ask for."""
    if isinstance(variant, str) and variant not in ("default", "castellano"):
        raise InputError(unknown("variant", variant, ("default", "castellano")))
    if variant == "default":
        usual = "levels" if has_many_states else "visited"
        name = sampling or (usual if grid is None else "grid")
        if name not in _SAMPLINGS:
            raise InputError(unknown("sampling", name, _SAMPLINGS))
        chosen = _SAMPLINGS[name]
    elif sampling is not None:
        raise InputError(f"a variant has its own sampling, so leave out sampling={sampling!r}")
    else:
        chosen = variant.sampling if isinstance(variant, Variant) else CASTELLANO.sampling
    if grid is not None and chosen == OnGrid():
        return OnGrid(points=tuple(grid) if isinstance(grid, Sequence) else grid)
    return chosen


def chosen_variant(variant: str | Variant, sampling: StateSampling, is_upper_bound: bool, is_neutral: bool) -> Variant:
    """The whole variant, given its `sampling`, whether the family is an upper bound, and whether there is no risk."""
    if variant != "default":
        chosen = dataclasses.replace(variant if isinstance(variant, Variant) else CASTELLANO, sampling=sampling)
        if chosen.acceptance is not None and chosen.acceptance.needs_expectation and not is_neutral:
            raise InputError(f"{chosen.acceptance} compares means, which cannot judge a risk; use LatestUntilSettled")
        return chosen

    # Samples that ignore the visits would be the same in every pass, unless an upper bound's grid may be refined.
    has_fixed_points = isinstance(sampling, OnGrid) and sampling.points is not None
    if has_fixed_points or not (isinstance(sampling, NearVisits | AcrossLevels) or is_upper_bound):
        return Variant(sampling=sampling, acceptance=None)
    acceptance = BestOnValidation() if is_neutral else LatestUntilSettled()
    is_stabilised = isinstance(sampling, AcrossLevels) and not is_upper_bound
    return Variant(
        sampling=sampling, acceptance=acceptance, stabilisation=DampedAndWeighted() if is_stabilised else None
    )
