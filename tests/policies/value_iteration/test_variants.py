"""The sampling and the acceptance test of fitted value iteration can be replaced from outside."""

from typing import ClassVar

import known
import numpy as np
import pytest

import adp
from adp import value_iteration


class ThreeLevels(value_iteration.StateSampling):
    def states(self, region, count, random):
        lower, upper = region.box()
        return lower + np.array([[0.1], [0.5], [0.9]]) * (upper - lower)


class Watched(adp.Quadratic):
    seen: ClassVar[list] = []

    def fit(self, samples):
        self.seen.append(samples.states)
        return super().fit(samples)


def test_a_sampling_from_outside_decides_where_the_fits_are_made():
    variant = value_iteration.Variant(sampling=ThreeLevels(), acceptance=None)
    training = adp.train(known.three_stage_hydro(), Watched.zero(1), variant=variant).training
    np.testing.assert_allclose(np.hstack(Watched.seen).T, [[20, 100, 180]] * 2, atol=0.2)
    assert training.iterations == 1
    assert training.variant == "Variant(sampling=ThreeLevels(), acceptance=None, stabilisation=None)"


class KeepFirst(value_iteration.Acceptance):
    patience = 2

    def judge(self, new, kept):
        return kept is None, kept is None


def test_an_acceptance_test_from_outside_decides_which_pass_is_kept_and_when_to_stop():
    problem = known.costly_spill(6)
    policy = adp.train(problem, "quadratic", variant=value_iteration.Variant(acceptance=KeepFirst()))
    first = adp.train(problem, "quadratic", iterations=1)
    assert (policy.training.iterations, policy.training.stopped_by) == (3, "converged")
    np.testing.assert_array_equal(policy.values.root, first.values.root)


def test_the_papers_variant_is_one_pass_on_a_grid_with_ten_draws_and_no_gradients():
    problem = known.costly_spill(6)
    named = adp.train(problem, "quadratic", variant="castellano", grid=7)
    spelt_out = adp.train(problem, "quadratic", sampling="grid", grid=7, draws=10, gradient_weight=0)
    assert (named.training.iterations, named.values.gradient_weight) == (1, 0)
    np.testing.assert_array_equal(named.values.root, spelt_out.values.root)


def test_only_a_grid_gives_a_deterministic_upper_bound():
    class Ends(value_iteration.StateSampling):
        def states(self, region, count, random):
            return np.array(region.box())

    variant = value_iteration.Variant(sampling=Ends(), acceptance=None)
    assert adp.train(known.three_stage_hydro(), "grid", variant=variant).training.guarantee is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "castelano"}, "did you mean 'castellano'"),
        ({"variant": "castellano", "sampling": "box"}, "its own sampling"),
        ({"variant": value_iteration.Variant(), "risk": adp.WorstCase()}, "LatestUntilSettled"),
    ],
)
def test_a_variant_that_cannot_be_run_is_refused(options, message):
    with pytest.raises(adp.InputError, match=message):
        adp.train(known.three_stage_hydro(), "quadratic", **options)
