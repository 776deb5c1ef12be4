"""Geometric scaling, after Curtis and Reid, which brings a stage's numbers near one whatever the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

from policies.stage.program.clock import check_deadline
from policies.stage.program.structure import Part, Structure, Terms

# A bound is often a mere placeholder, and a cost says little about a quantity's size.
_TRUST = {Part.MATRIX: 1.0, Part.RHS: 1.0, Part.LOWER: 0.4, Part.UPPER: 0.4, Part.COST: 0.02, Part.CURVATURE: 0.02}
# A logarithm's argument may be of any size, so it is taken to be near one only where nothing else says.
_TRUST_IN_AN_EXPONENT = 0.01
# Scales are rounded to powers of two, so a few rounds of reweighted least squares are accurate enough.
_REWEIGHTINGS = 5
# With more unknowns than this, a factorisation may fill in, so conjugate gradients take over.
_MOST_FACTORISED = 5000
# They stop after this many steps, or at this residual, which is ample for scales that are rounded to powers of two.
_GRADIENT_STEPS, _GRADIENT_TOLERANCE = 200, 1e-6
# A limit this many doublings above the quantity that it limits says nothing about that quantity's size.
_PLACEHOLDER = 14
# The parts that say how large a quantity is.
_SIZES = (Part.RHS, Part.LOWER, Part.UPPER)
# Constants that cancel leave a few units in the last place of the largest, as in `x + 0.1 - mean(x + 0.1)`.
_RESIDUE = 1e-13
# Numbers from this size up often stand for infinity, so they are no measure of what rounding leaves.
_LEAST_PLACEHOLDER = 1e9


class Scales(NamedTuple):
    """Powers of two. A user's variable is `columns` times the solver's; likewise `rows` and `cost`.

    `rows` is (n_structures, n_rows) and `columns` (n_structures, n_columns). States have one scale everywhere.
    """

    rows: np.ndarray
    columns: np.ndarray
    cost: float


def _distinct_entries(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The sorted parts, rows and columns (n_entries, 3) that have terms, and each term's index among them."""
    shape = len(Part), terms.row.max(initial=0) + 1, terms.column.max(initial=0) + 1
    keys, index = np.unique(np.ravel_multi_index(terms[:3], shape), return_inverse=True)
    return np.column_stack(np.unravel_index(keys, shape)), index


def magnitudes(terms: Terms, typical: np.ndarray) -> Terms:
    """One term for each nonzero entry, weighted with its size when the parameters have their `typical` size."""
    entries, index = _distinct_entries(terms)
    sizes = np.bincount(index, np.abs(terms.evaluated(typical)), len(entries))
    merged = Terms(entries[:, 0], entries[:, 1], entries[:, 2], np.zeros(len(entries), dtype=int), sizes)
    return merged.where((sizes > 0) & (merged.part != Part.CONSTANT))


def choose_scales(
    structures: Sequence[Structure], shape: tuple[int, int], typical: np.ndarray, initial_state: np.ndarray
) -> Scales:
    """Minimise the scaled entries' logarithms (after Curtis and Reid), reweighted so that outliers count little."""
    n_states = structures[0].n_states
    n_rows = shape[0]
    # The unknowns are the logarithms of the cost scale, the states' scales, then each structure's rows and columns.
    row_unknown = 1 + n_states + np.arange(len(structures) * sum(shape)).reshape(len(structures), -1)
    row_unknown, column_unknown = row_unknown[:, :n_rows], row_unknown[:, n_rows:]
    column_unknown[:, : 2 * n_states] = 1 + np.tile(np.arange(n_states), 2)
    start = Terms.of(Part.UPPER, initial_state, column=np.arange(n_states))
    sizes = [Terms.join(magnitudes(stage.terms, typical), magnitudes(start, typical)) for stage in structures]
    entries = Terms.join(*sizes)
    owner = np.repeat(np.arange(len(sizes)), [len(terms.part) for terms in sizes])
    is_cost = np.isin(entries.part, (Part.COST, Part.CURVATURE))
    column_power = np.array([1, 0, 1, 2, -1, -1])[entries.part]
    equations = np.arange(len(owner))
    # Each entry gives one equation, in its column's unknown and in that of its row or, at index 0, of the cost.
    coefficients = np.concatenate([column_power, -1.0 * (entries.has_row | is_cost)])
    row_or_cost = np.where(entries.has_row, row_unknown[owner, entries.row], 0)
    unknowns = np.append(column_unknown[owner, entries.column], row_or_cost)
    n_unknowns = 1 + n_states + len(structures) * sum(shape)
    system = sparse.csr_array((coefficients, (np.tile(equations, 2), unknowns)), shape=(len(owner), n_unknowns))
    trust = np.array([_TRUST[Part(part)] for part in range(len(_TRUST))])[entries.part]
    trust = trust * ~np.concatenate([_is_residue(terms, structure) for terms, structure in zip(sizes, structures)])
    is_outward = np.concatenate([_is_outward(terms, structure, typical) for terms, structure in zip(sizes, structures)])
    is_size = np.isin(entries.part, _SIZES) & (trust > 0)
    target = -np.log2(entries.weight)
    if any(structure.cones for structure in structures):
        balances, balance_trust = _cone_balances(structures, column_unknown, n_unknowns)
        system = sparse.csr_array(sparse.vstack([system, balances]))
        trust = np.append(trust, balance_trust)
        target, is_size, is_outward = (
            np.pad(array, (0, len(balance_trust))) for array in (target, is_size, is_outward)
        )
    logarithms = _fit_without_placeholders(system, target, trust, is_size, is_outward)
    scale = np.exp2(np.round(logarithms))
    costs = (entries.weight * scale[column_unknown[owner, entries.column]] ** column_power)[is_cost]
    return Scales(scale[row_unknown], scale[column_unknown], _cost_scale(costs))


def _cone_balances(
    structures: Sequence[Structure], column_unknown: np.ndarray, n_unknowns: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Equations in the scales' logarithms that hold where the two sides of each cone are of a size; and their trust."""
    equations = []
    for structure, unknown in zip(structures, column_unknown):
        for cone in structure.cones:
            listed = unknown[list(cone.columns)].tolist()
            if cone.kind == "exponential":
                x, y, z = listed
                equations += [([x, y], [1.0, -1.0], 1.0), ([z, y], [1.0, -1.0], _TRUST_IN_AN_EXPONENT)]
                continue
            powers = {"second-order": (1.0,), "rotated": (0.5, 0.5)}.get(cone.kind, cone.powers)
            bases, entries = listed[: len(powers)], listed[len(powers) :]
            equations += [([*bases, entry], [*powers, -1.0], 1 / len(entries)) for entry in entries]
    rows = [row for row, (unknowns, _, _) in enumerate(equations) for _ in unknowns]
    columns = [unknown for unknowns, _, _ in equations for unknown in unknowns]
    weights = [weight for _, coefficients, _ in equations for weight in coefficients]
    balances = sparse.csr_array((weights, (rows, columns)), shape=(len(equations), n_unknowns))
    return balances, np.array([trust for _, _, trust in equations])


def _is_residue(sizes: Terms, structure: Structure) -> np.ndarray:
    """Which of `sizes` are an equality's right-hand side, and so small that they can only be rounding."""
    is_size = np.isin(sizes.part, _SIZES)
    largest = sizes.weight[is_size & (sizes.weight < _LEAST_PLACEHOLDER)].max(initial=0)
    is_equality = (sizes.part == Part.RHS) & ~np.append(structure.is_inequality, False)[sizes.row]
    return is_equality & (sizes.weight < _RESIDUE * largest)


def _is_outward(sizes: Terms, structure: Structure, typical: np.ndarray) -> np.ndarray:
    """Which of `sizes` are limits that zero lies within, and so may be as large as a user likes.

    They are the structure's own `magnitudes`, and then the initial state's, which is no limit.
    """
    terms = structure.terms
    entries, index = _distinct_entries(terms)
    amounts = terms.evaluated(typical)
    signed = np.bincount(index, amounts, len(entries))
    size = np.bincount(index, np.abs(amounts), len(entries))
    part, row, _ = entries.T
    is_limit = (part == Part.UPPER) | ((part == Part.RHS) & np.append(structure.is_inequality, False)[row])
    found = np.where(part == Part.LOWER, signed < 0, is_limit & (signed > 0))[(size > 0) & (part != Part.CONSTANT)]
    return np.pad(found, (0, len(sizes.part) - len(found)))


def _fit_without_placeholders(
    system: sparse.csr_array, target: np.ndarray, trust: np.ndarray, is_size: np.ndarray, is_outward: np.ndarray
) -> np.ndarray:
    """Placeholders can outnumber the true sizes, so they are found by a fit that favours the smaller ones."""
    solution = _robust_fit(system, target, trust)
    scaled = system @ solution - target
    if not is_outward.any() or scaled[is_outward].max() - scaled[is_size].min() < _PLACEHOLDER:
        return solution
    excess = system @ _robust_fit(system, target, trust, is_outward) - target
    is_placeholder = is_outward & (excess > _PLACEHOLDER)
    return _robust_fit(system, target, trust * ~is_placeholder) if is_placeholder.any() else solution


def _robust_fit(
    system: sparse.csr_array, target: np.ndarray, trust: np.ndarray, may_be_large: np.ndarray | bool = False
) -> np.ndarray:
    weights = trust * np.where(may_be_large, 0.01, 1.0)
    solution = np.zeros(system.shape[1])
    for _ in range(_REWEIGHTINGS):
        check_deadline()
        weighted = system.T @ sparse.diags_array(weights)
        normal = weighted @ system + 1e-6 * sparse.eye_array(system.shape[1])
        if len(solution) <= _MOST_FACTORISED:
            solution = spsolve(sparse.csc_array(normal), weighted @ target)
        else:
            jacobi = sparse.diags_array(1 / normal.diagonal())
            options = {"rtol": _GRADIENT_TOLERANCE, "maxiter": _GRADIENT_STEPS, "M": jacobi}
            solution = cg(sparse.csr_array(normal), weighted @ target, solution, **options)[0]
        excess = system @ solution - target
        weights = trust / np.maximum(np.abs(excess) / 2, 1) * np.where(may_be_large & (excess > 0), 0.03, 1.0)
    return solution


def _cost_scale(costs: np.ndarray) -> float:
    """Between the least cost and the median, so that large penalties cannot hide the real costs below a tolerance."""
    if not costs.size:
        return 1.0
    middle = np.sqrt(costs.min() * np.median(costs))
    scale = max(middle, 1e-7 * costs.max())
    return float(np.exp2(np.round(np.log2(scale))))
