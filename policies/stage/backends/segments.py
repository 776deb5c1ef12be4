"""Batches of subproblems under additive cost-to-go functions, which enter the stage as segments.

The sparse simplex takes them as they are. For any other solver they are written out, with a column for each segment and
a row for each term.
"""

import functools

import numpy as np

from fitting.additive import Additive
from policies.stage.backends import linear
from policies.stage.backends.library.warm_starts import WarmStarts
from policies.stage.backends.sparse.batch import NO_CUTS
from policies.stage.backends.sparse.pieces import Segments
from policies.stage.program.scaled import Program
from policies.stage.program.scaling import Scales
from policies.stage.program.structure import Part, Structure, Terms
from policies.stage.subproblems.batch import (
    CutTable,
    ScaledSolutions,
    Status,
    Subproblems,
    as_fallback,
    blank_unsolved,
    empty_solutions,
    put_back,
    select,
    store,
)

# A subgradient this near to a slope, as a share of the jump, is that slope but for rounding.
_ROUNDING = 1e-9


def scaled_segments(program: Program, stack: Additive) -> tuple[Segments, np.ndarray]:
    """`stack` for the solvers; and (n_nodes, n_terms, capacity) each of its knots' place in `stack`."""
    level, slope, directions, knots, jumps = (np.asarray(leaf, dtype=float) for leaf in _leaves(stack))
    directions = directions * program.state_scale
    lengths = np.abs(directions).max(axis=2)
    lengths = np.where(lengths > 0, lengths, 1.0)
    units = np.hstack([np.tile(program.state_scale, (len(level), 1)), lengths])[:, :, None]
    places = np.where(jumps > 0, knots, np.inf).argsort(axis=2, kind="stable")
    knots, jumps = (np.take_along_axis(array, places, axis=2) for array in (knots / units, jumps * units))
    first = np.pad(slope * program.state_scale, ((0, 0), (0, lengths.shape[1])))[:, :, None]
    slopes = np.concatenate([first, jumps], axis=2).cumsum(axis=2) / program.scales.cost
    arrays = directions / lengths[:, :, None], knots, (jumps > 0).sum(axis=2), slopes, level / program.scales.cost
    return Segments._make(map(np.ascontiguousarray, arrays)), places


def _leaves(stack: Additive) -> tuple:
    return stack.level, stack.slope, stack.directions, stack.knots, stack.jumps


def solve(
    program: Program,
    stack: Additive,
    subproblems: Subproblems,
    solver: linear.CutSolver,
    warm_starts: WarmStarts | None = None,
    breaks_ties: bool = True,
) -> ScaledSolutions:
    """Certified solutions by the back end whose `solver` for cuts this is, for subproblems in any order.

    Their `active_cuts` are the knots on which they rest, as flat indices, and `cut_multipliers` the share of each one's
    jump that the dual solution takes.
    """
    nodes, members = np.unique(subproblems.node, return_inverse=True)
    segments, places = scaled_segments(program, Additive(*(np.asarray(leaf)[nodes] for leaf in _leaves(stack))))  # type: ignore[arg-type]
    order = np.lexsort((members, subproblems.structure))
    subproblems = select(subproblems._replace(node=members), order)
    if solver is linear.by_sparse_simplex:
        solutions, subgradients = linear.in_sparse_spans(
            program, NO_CUTS, segments, subproblems, warm_starts, breaks_ties
        )
        failed = np.flatnonzero(solutions.status == Status.FAILED)
        if failed.size:
            again, subgradients[failed] = _written_out(
                program, segments, select(subproblems, failed), linear.by_highs, breaks_ties
            )
            store(solutions, failed, as_fallback(again))
    else:
        solutions, subgradients = _written_out(program, segments, subproblems, solver, breaks_ties)
    blank_unsolved(solutions)
    _record_kinks(solutions, segments, places, subproblems.node, subgradients)
    return put_back(solutions, order)


def _record_kinks(
    solutions: ScaledSolutions, segments: Segments, places: np.ndarray, nodes: np.ndarray, subgradients: np.ndarray
) -> None:
    """A term rests on the knot whose two slopes its subgradient lies strictly between."""
    slopes = segments.slopes[nodes]
    knot = np.maximum((slopes[:, :, :-1] < subgradients[:, :, None]).sum(axis=2, keepdims=True) - 1, 0)
    left, right = (np.take_along_axis(slopes, knot + side, axis=2)[:, :, 0] for side in (0, 1))
    shares = (subgradients - left) / np.where(right > left, right - left, np.inf)
    is_kink = (shares > _ROUNDING) & (shares < 1 - _ROUNDING)
    row, term = np.nonzero(is_kink)
    slot = is_kink.cumsum(axis=1)[row, term] - 1
    # The last slot is for the derivative's own use. At a vertex the kinks are independent, and so fit in the others.
    row, term, slot = (array[slot < solutions.active_cuts.shape[1] - 1] for array in (row, term, slot))
    solutions.active_cuts.fill(-1)
    solutions.cut_multipliers.fill(0.0)
    solutions.active_cuts[row, slot] = term * places.shape[2] + places[nodes[row], term, knot[row, term, 0]]
    solutions.cut_multipliers[row, slot] = shares[row, term]


def _written_out(
    program: Program, segments: Segments, subproblems: Subproblems, solver: linear.CutSolver, breaks_ties: bool
) -> tuple[ScaledSolutions, np.ndarray]:
    """The solutions, and each term's subgradient (n, n_terms)."""
    counts = np.maximum(segments.counts.max(axis=0), 1)
    # Rounding the counts up lets like values share a program.
    counts = np.minimum(2 ** np.ceil(np.log2(counts)).astype(int), segments.knots.shape[2])
    extended = _with_segments(program, tuple(counts.tolist()))
    # Past a node's own last knot, the segments have no width.
    in_use = np.minimum(np.arange(segments.knots.shape[2]), np.maximum(segments.counts, 1)[:, :, None] - 1)
    knots = np.take_along_axis(segments.knots, in_use, axis=2)
    has_column = np.arange(segments.slopes.shape[2]) <= counts[:, None]
    widths = np.diff(knots, axis=2)[:, has_column[:, 2:]]
    slopes = segments.slopes[:, has_column]
    given = np.hstack([segments.directions.reshape(len(knots), -1), knots[:, :, 0], widths, slopes])
    parameters = np.hstack([subproblems.parameters, given[subproblems.node]])
    no_cuts = CutTable(np.zeros((1, program.n_states, 1)), np.zeros((1, 1)), np.ones(1, dtype=np.int64))
    found = solver(
        extended, no_cuts, subproblems._replace(node=0 * subproblems.node, parameters=parameters), None, breaks_ties
    )

    solutions = empty_solutions(program, len(parameters))
    store(solutions, slice(None), found)
    in_segments = (found.primal[:, program.n_columns :] * slopes[subproblems.node]).sum(axis=1)
    at_first_knots = segments.level + (segments.slopes[:, :, 0] * knots[:, :, 0]).sum(axis=1)
    solutions.cost[:] -= in_segments
    solutions.cost_to_go[:] = in_segments + at_first_knots[subproblems.node]
    return solutions, found.dual[:, program.n_rows :]


@functools.lru_cache(maxsize=16)
def _with_segments(program: Program, counts: tuple[int, ...]) -> Program:
    """`program` with a row for each term, of so many knots: its segments less its argument are minus its first knot.

    The new parameters are scaled, and are the directions, the first knots, the inner segments' widths, and all slopes.
    """
    n_states, n_terms = program.n_states, len(counts)
    n_directions = n_terms - n_states
    rows = program.n_rows + np.arange(n_terms)
    owner = np.repeat(np.arange(n_terms), np.add(counts, 1))
    columns = program.n_columns + np.arange(len(owner))
    is_first, is_last = np.diff(owner, prepend=-1) > 0, np.diff(owner, append=n_terms) > 0
    is_inner = ~is_first & ~is_last
    sizes = n_directions * n_states, n_terms, int(is_inner.sum()), len(owner)
    directions, knots, widths, slopes = np.split(program.n_parameters + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    axes = np.tile(np.arange(n_states), n_directions)
    terms = Terms.join(
        Terms.of(Part.MATRIX, 1.0, rows[owner], columns),
        Terms.of(Part.MATRIX, -1 / program.state_scale, rows[:n_states], np.arange(n_states)),
        Terms.of(Part.MATRIX, -1 / program.state_scale[axes], rows[n_states:].repeat(n_states), axes, directions),
        Terms.of(Part.RHS, -1.0, rows, 0, knots),
        Terms.of(Part.UPPER, 0.0, 0, columns[is_first]),
        Terms.of(Part.LOWER, 0.0, 0, columns[~is_first]),
        Terms.of(Part.UPPER, np.ones(len(widths)), 0, columns[is_inner], widths),
        Terms.of(Part.COST, program.scales.cost, 0, columns, slopes),
    )

    def extended(structure: Structure) -> Structure:
        """A smaller structure is first padded to the program's shape, with empty rows and columns held at zero."""
        idle = np.arange(structure.n_columns, program.n_columns)
        held = (Terms.of(side, np.zeros(len(idle)), 0, idle) for side in (Part.LOWER, Part.UPPER))
        n_new_rows = program.n_rows + n_terms - structure.n_rows
        return structure.extended(Terms.join(terms, *held), len(idle) + len(owner), np.zeros(n_new_rows))

    row_scales = np.pad(program.scales.rows, ((0, 0), (0, n_terms)), constant_values=1.0)
    column_scales = np.pad(program.scales.columns, ((0, 0), (0, len(owner))), constant_values=1.0)
    typical = np.append(program.typical, np.ones(sum(sizes)))
    scales = Scales(row_scales, column_scales, program.scales.cost)
    return Program(list(map(extended, program.structures)), typical, program.initial_state, scales)
