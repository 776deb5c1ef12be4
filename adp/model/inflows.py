"""An autoregression as part of a stage: past inflows are state."""

from collections.abc import Sequence

import cvxpy as cp
from numpy.typing import ArrayLike

from adp.model.stage import State
from markov.errors import InputError
from markov.graphs.outcomes import finite_array
from markov.public import public
from markov.records.autoregression import Autoregression, initial_lags


@public()
class InflowProcess:
    """The pieces that put a fitted `Autoregression` into a problem, with the past inflows as state.

    Parameters
    ----------
    model : Autoregression
        The fitted model.
    periods : sequence of int, optional
        The period of the year, from 0, of each stage; one whole year by default.
    latest : array_like of shape (lags, n_sites), optional
        The inflows before the first stage, the latest first. By default they are the record's means.

    Attributes
    ----------
    inflow : cvxpy.Expression of shape (n_sites,)
        This stage's inflow, in the record's unit. In the additive form it can be negative.
    state : State
        The last inflows, the latest first, of shape (lags * n_sites,). Add it to the problem's states.
    constraints : dict of str to cvxpy.Constraint
        The dynamics of that state. Add them to the stage's constraints.
    graph : Graph
        The stagewise independent noise, to use as the problem's graph.

    Examples
    --------
    >>> flows = np.random.default_rng(0).lognormal(4, 0.5, (30, 12, 2))  # years, months, sites
    >>> record = adp.Record(flows, ["north", "south"])
    >>> process = adp.InflowProcess(adp.Autoregression().fit(record))
    >>> stage = adp.Stage(cp.pos(130 - cp.sum(process.inflow)), process.constraints)
    >>> adp.Problem(stage, process.state, process.graph).state_names
    ['past inflow[0]', 'past inflow[1]']
    """

    def __init__(
        self, model: Autoregression, periods: Sequence[int] | None = None, latest: ArrayLike | None = None
    ) -> None:
        self.graph = model.graph(periods)
        lags = initial_lags(model, periods)
        if latest is not None:
            given = finite_array("the latest inflows", latest)
            if given.shape != lags.shape:
                raise InputError(f"the latest inflows have shape {given.shape}; expected {lags.shape}, lags by sites")
            lags = given
        self.state = State("past inflow", lags.ravel(), worth=0)
        n_sites = lags.shape[1]
        past = cp.reshape(self.state.incoming, lags.shape, order="C")
        gains = cp.Parameter(lags.shape, name="inflow_gain")
        self.inflow = self.state.outgoing[:n_sites]
        predicted = cp.Parameter(n_sites, name="inflow") + cp.sum(cp.multiply(gains, past), axis=0)
        self.constraints = {"autoregression": self.inflow == predicted}
        if len(lags) > 1:
            self.constraints["older inflows"] = self.state.outgoing[n_sites:] == self.state.incoming[:-n_sites]
