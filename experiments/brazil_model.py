"""The Brazilian system, as msppy publishes it: four reservoirs of energy and 95 thermal plants."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from public_data import data_file

import adp

REGIONS = ("southeast", "south", "northeast", "north")
DISCOUNT = 0.9906


def table(name: str) -> np.ndarray:
    return np.genfromtxt(data_file(f"brazil/{name}.csv"), delimiter=",", skip_header=1, encoding="utf-8-sig")[:, 1:]


def brazil_record() -> adp.Record:
    """Monthly energy inflows of 1931-2013, in MW-months. 1983 is missing in three regions."""
    parts = [adp.read_record(data_file(f"brazil/hist_{region}.csv")).values for region in range(4)]
    return adp.Record(np.concatenate(parts, axis=2), REGIONS, 1931, "the Brazilian record")


def _stage(stored: adp.State, inflow: cp.Expression, extra: dict, simplified: bool) -> adp.Stage:
    plants = [table(f"thermal_{region}") for region in range(4)]
    (least, most, price) = np.vstack(plants).T
    home = np.repeat(np.eye(4), list(map(len, plants)), axis=1)
    tails, heads = np.nonzero(limits := table("exchange"))
    tranches = np.array([[5845.54, 1.0]]) if simplified else table("deficit")
    demand = cp.Parameter(4, name="demand")
    thermal = cp.Variable(len(price), name="thermal")
    flow = cp.Variable(len(tails), name="exchange", nonneg=True)
    hydro, spill = (cp.Variable(4, name=name, nonneg=True) for name in ("hydro", "spill"))
    deficit = cp.Variable((4, len(tranches)), name="deficit", nonneg=True)
    arriving = (np.eye(5)[:, heads] - np.eye(5)[:, tails]) @ flow
    tolls = np.full(len(tails), 0.001) if simplified else table("exchange_cost")[tails, heads]
    constraints = {
        "water": stored.outgoing == stored.incoming + inflow - hydro - spill,
        "balance": home @ thermal + hydro + cp.sum(deficit, axis=1) + arriving[:4] == demand,
        "transshipment": arriving[4] == 0,
        "thermal lower bound": thermal >= least,
        "thermal upper bound": thermal <= most,
        "hydro upper bound": hydro <= table("hydro")[8:, 0],
        "exchange upper bound": flow <= limits[tails, heads],
        "deficit upper bound": deficit <= cp.outer(demand, tranches[:, 1]),
    }
    cost = price @ thermal + cp.sum(deficit @ tranches[:, 0]) + tolls @ flow + 0.001 * cp.sum(spill)
    return adp.Stage(cost, constraints | extra, labels=dict.fromkeys(("stored", "balance", "inflow"), REGIONS))


def brazil(
    n_stages: int, inflows: str = "independent", first_inflow: Sequence[float] | None = None, simplified: bool = False
) -> adp.Problem:
    """`inflows` are "independent" years of the record, "markov" (five PCA states) or "autoregressive" (order one).

    `simplified` is what novomodelo can state exactly: one deficit tranche, one exchange cost and no discount.
    """
    hydro, record, months = table("hydro"), brazil_record(), np.arange(n_stages) % 12
    states = [adp.State("stored", hydro[:4, 1], 0, hydro[:4, 0])]
    inflow = cp.Parameter(4, name="inflow")
    extra = {}
    if inflows == "independent":
        years = record.values[~np.isnan(record.values).any(axis=(1, 2))]
        first = [hydro[4:8, 1] if first_inflow is None else first_inflow]
        graph = adp.independent([{"inflow": first}, *({"inflow": years[:, month]} for month in months[1:])])
    elif inflows == "markov":
        graph = adp.InflowChain().fit(record).graph(months)
    else:
        process = adp.InflowProcess(adp.Autoregression(n_outcomes=50).fit(record), months)
        states = [*states, process.state]
        inflow = process.inflow
        extra = process.constraints
        graph = process.graph
    return adp.Problem(
        _stage(states[0], inflow, extra, simplified),
        states,
        graph if simplified else graph.discounted(DISCOUNT),
        data={"demand": table("demand")[months]},
        name=f"brazil, {n_stages} stages, {inflows}",
    )
