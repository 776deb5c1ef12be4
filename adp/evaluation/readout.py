"""A solution by the user's names, in the user's units and sense."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from adp.model.compiled import Compiled
from markov.errors import InputError, unknown
from markov.outcomes import Shapes
from policies.stage.answers import Queries
from policies.stage.solve import Solution


class Wanted(NamedTuple):
    """The shapes of the variables and outputs, and of the constraints, to read."""

    variables: Shapes
    prices: Shapes


def choose_wanted(compiled: Compiled, record: bool | str | Iterable[str]) -> Wanted:
    """Everything that has a name if `record` is True, else those listed. Each takes its largest shape in any stage."""
    tables = [(model.outputs, model.constraints) for model in compiled.original.models]
    known = dict.fromkeys(name for pair in tables for table in pair for name in table)
    if isinstance(record, bool):
        names = [name for name in known if record and not name.startswith("#")]
    else:
        names = [record] if isinstance(record, str) else list(record)
    for name in set(names) - known.keys():
        raise InputError(unknown("variable, output or constraint", name, known))
    wanted = Wanted({}, {})
    for pair in tables:
        for shapes, table in zip(wanted, pair):
            for name in (name for name in names if name in table):
                shape = table[name].shape
                if len(shapes.setdefault(name, shape)) != len(shape):
                    raise InputError(f"{name!r} has {len(shape)} axes in one stage and not in another; rename one")
                shapes[name] = tuple(map(max, shapes[name], shape))
    return wanted


def _corner(rows: np.ndarray, entries: np.ndarray) -> tuple:
    """The index of a stage's own `entries`, within the largest shape that they have in any stage."""
    return rows, *map(slice, entries.shape)


def read(compiled: Compiled, wanted: Wanted, queries: Queries, solution: Solution) -> tuple[dict, dict]:
    """The variables and the prices, each (n, ...), and NaN where a stage has no such entry.

    An equality's price is the objective's derivative in its right-hand side. An inequality's is the gain from relaxing
    it by one unit.
    """
    count = len(queries.node)
    variables, prices = ({name: np.full((count, *shape), np.nan) for name, shape in own.items()} for own in wanted)
    for index in np.unique(queries.structure) if variables or prices else ():
        model = compiled.definition.models[index]
        rows = np.flatnonzero(queries.structure == index)
        decisions, parameters = solution.decisions[rows], queries.parameters[rows]
        if names := tuple(name for name in variables if name in model.outputs):
            for name, values in zip(names, model.read(names, decisions, parameters)):
                variables[name][_corner(rows, model.outputs[name])] = values
        if prices:
            duals = compiled.row_maps[index].duals(solution.duals[rows], solution.reduced_costs[rows])
            duals = np.pad(
                duals * np.where(model.structure.is_inequality, -1, compiled.definition.sign), ((0, 0), (0, 1))
            )
            for name in prices.keys() & model.constraints.keys():
                prices[name][_corner(rows, model.constraints[name])] = duals[:, model.constraints[name]] + 0.0
    return variables, prices
