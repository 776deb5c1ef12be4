"""A stage of Brazil's plants with three load blocks, by each back end and by highspy alone."""

import functools
import json
import tempfile
from pathlib import Path

import highspy
import numpy as np
from decisions import MILLION, Conic, conic_form
from measure import in_turns, ratio
from public_data import data_file

import adp

# The middle of the horizon, where the visited states have spread out.
STAGE = 30


def _highs(form: Conic, cuts: adp.Cuts) -> tuple[highspy.Highs, np.ndarray]:
    """The stage with all its cuts as rows, and which of the form's rows it has. Those of one variable are bounds."""
    matrix, side = form.matrix, form.sides[0]
    is_equality = np.arange(len(side)) < form.n_equalities
    is_bound = (np.diff(matrix.indptr) == 1) & ~is_equality & (form.sides == side).all(axis=0)
    lower, upper = np.outer([-np.inf, np.inf], np.ones(matrix.shape[1] + 1))
    for column, weight, limit in zip(matrix[is_bound].indices, matrix[is_bound].data, side[is_bound]):
        (upper if weight > 0 else lower)[column] = limit / weight
    model = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
        model.setOptionValue(option, value)
    model.addCols(len(lower), np.append(form.cost, 1), lower, upper, 0, [], [], [])
    rows, least = matrix[~is_bound], np.where(is_equality, side, -np.inf)[~is_bound]
    model.addRows(len(least), least, side[~is_bound], rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    columns = np.append(np.arange(len(cuts.slopes)), len(lower) - 1)
    for slopes, intercept in zip(cuts.slopes.T[: cuts.count], cuts.intercepts):
        model.addRow(intercept / MILLION, np.inf, len(columns), columns, np.append(-slopes / MILLION, 1))
    return model, np.flatnonzero(~is_bound)


def _by_highspy(model: highspy.Highs, rows: np.ndarray, form: Conic) -> np.ndarray:
    """Only the rows that differ between subproblems are changed. It reads the duals too, as a backward pass must."""
    places = np.flatnonzero(np.ptp(form.sides[:, rows], axis=0))
    is_equality, values = rows[places] < form.n_equalities, []
    for side in form.sides[:, rows[places]]:
        model.changeRowsBounds(len(places), places, np.where(is_equality, side, -np.inf), side)
        model.run()
        values.append((model.getObjectiveValue(), model.getSolution().row_dual))
    return MILLION * (np.array([value for value, _ in values]) + form.constant)


def three_blocks(quick: bool) -> list[dict]:
    """All outcomes of one month at visited states, in order of wetness, as in a backward pass."""
    problem = adp.load_case(data_file("brazil-plants/three-blocks.toml"))
    policy = adp.train(problem, iterations=5 if quick else 50, gap_paths=0)
    cuts, states = policy.values.take(STAGE), adp.simulate(policy, 8).states[:, STAGE - 1]
    with tempfile.TemporaryDirectory() as folder:
        adp.write_sof(problem, file := Path(folder) / "case.sof.json")
        document = json.loads(file.read_text())
    stage = document["subproblems"][document["nodes"][problem.graph.names[STAGE]]["subproblem"]]
    parameters, n_random = problem.parameters(STAGE), len(stage["random_variables"])
    parameters = parameters[parameters[:, :n_random].sum(axis=1).argsort()]
    states, parameters = states.repeat(len(parameters), axis=0), np.tile(parameters, (len(states), 1))
    form = conic_form(stage, adp.Quadratic.zero(states.shape[1]), np.hstack([states, parameters[:, :n_random]]))

    def ours(backend: str) -> np.ndarray:
        given = {"structure": problem.structure(STAGE), "backend": backend}
        return np.asarray(adp.solve(problem.program, cuts, states, parameters, **given).value)

    works = {"highspy, warm": functools.partial(_by_highspy, *_highs(form, cuts), form)}
    works |= {f"our back end {name}": functools.partial(ours, name) for name in ("simplex", "highs")}
    ours("auto")
    (fast, found), *others = in_turns(functools.partial(ours, "auto"), *works.values())
    each, work = MILLION / len(found), f"{problem.program.n_rows} rows and {cuts.count} cuts"
    return [
        ratio(work, peer, each * fast, each * slow, "µs a solve", np.abs(found / expected - 1).max())
        for peer, (slow, expected) in zip(works, others)
    ]
