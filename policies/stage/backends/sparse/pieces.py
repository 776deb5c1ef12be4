"""Every column's cost as a convex piecewise-linear function, so that a segment needs no row or column (Fourer, 1985).

A column's knots are its bounds and any kinks between them. A nonbasic column rests on a knot, and is optimal there if
its price, the dual solution times the column, lies between the slopes on either side. A basic column belongs to one
segment, whose slope is its price and whose ends are its bounds. An ordinary column has a single segment.
"""

from typing import NamedTuple

import numpy as np

from policies.stage.backends.simplex.basis import FAR
from policies.stage.backends.simplex.layout import BASIC, DUAL_TOLERANCE, Basis, Layout, Problem, kernel


class Segments(NamedTuple):
    """A stack of scaled additive cost-to-go functions. Their terms are those of the states, and then of the directions.

    Attributes
    ----------
    directions
        (n_nodes, n_directions, n_states).
    knots, counts
        (n_nodes, n_terms, capacity) rising, of which the first `counts` (n_nodes, n_terms) are in use.
    slopes
        (n_nodes, n_terms, capacity + 1) those before each knot, and after the last.
    level
        (n_nodes,) the value less all the terms. A term is its first slope times its argument, plus a hinge at each
        knot.
    """

    directions: np.ndarray
    knots: np.ndarray
    counts: np.ndarray
    slopes: np.ndarray
    level: np.ndarray


class Pieces(NamedTuple):
    """Column j has the `knots` from `first[j]` to `last[j]`, and `slopes[k]` is that to the right of knot k.

    Beyond the bounds the slopes are infinite. `at[j]` is the knot on which a nonbasic column rests, or that on the left
    of a basic one's segment, whose ends are `low[j]` and `high[j]`. `term[j]` is the column's among the segments, or
    -1. `next_slopes[j]` are those to the right and to the left of a column that can move, and infinite for any other.
    """

    first: np.ndarray
    last: np.ndarray
    term: np.ndarray
    at: np.ndarray
    price: np.ndarray
    low: np.ndarray
    high: np.ndarray
    knots: np.ndarray
    slopes: np.ndarray
    next_slopes: np.ndarray


def allocate_pieces(layout: Layout, segments: Segments) -> Pieces:
    """A direction's column is the slack of one of the layout's cut rows."""
    width = len(layout.column_start) - 1
    n_terms, capacity = segments.knots.shape[1:]
    columns = np.append(np.arange(layout.n_states), layout.n_columns + 1 + layout.n_rows + np.arange(n_terms))
    term = np.full(width, -1)
    term[columns[:n_terms]] = np.arange(n_terms)
    # Each has a place for the slope below its lower bound, for both bounds, and for a zero if it has neither.
    sizes = 4 + capacity * (term >= 0)
    first = sizes.cumsum() - sizes + 1
    floats = (np.zeros(size) for size in (width, width, width, sizes.sum(), sizes.sum()))
    return Pieces._make([first, first + 1, term, first.copy(), *floats, np.zeros((width, 2))])


@kernel
def enter_segment(pieces: Pieces, column: int, at: int) -> None:
    pieces.at[column] = at
    pieces.low[column] = pieces.knots[at]
    pieces.high[column] = pieces.knots[at + 1]
    pieces.next_slopes[column, 0], pieces.next_slopes[column, 1] = np.inf, -np.inf


@kernel
def rest_on_knot(problem: Problem, pieces: Pieces, column: int, at: int) -> None:
    pieces.at[column] = at
    can_move = problem.lower[column] < problem.upper[column]
    pieces.next_slopes[column, 0] = pieces.slopes[at] if can_move else np.inf
    pieces.next_slopes[column, 1] = pieces.slopes[at - 1] if can_move else -np.inf


@kernel
def lay_pieces(problem: Problem, basis: Basis, pieces: Pieces, segments: Segments, node: int, width: int) -> None:
    """Write the knots and slopes of the first `width` columns. A basic one takes the segment nearest to its price."""
    for column in range(width):
        lower, upper, cost = problem.lower[column], problem.upper[column], problem.cost[column]
        term = pieces.term[column]
        k = first = pieces.first[column]
        pieces.slopes[k - 1] = -np.inf
        pieces.knots[k] = lower
        pieces.slopes[k] = cost
        if term >= 0:
            pieces.slopes[k] = cost + segments.slopes[node, term, 0]
            for place in range(segments.counts[node, term]):
                knot = segments.knots[node, term, place]
                if knot < upper:
                    k += knot > lower
                    pieces.knots[k] = max(knot, lower)
                    pieces.slopes[k] = cost + segments.slopes[node, term, place + 1]
        if k == first and lower == -np.inf and upper == np.inf and basis.side[column] != BASIC:
            k += 1
            pieces.knots[k] = 0.0
            pieces.slopes[k] = pieces.slopes[first]
        pieces.last[column] = k + 1
        pieces.knots[k + 1] = upper
        pieces.slopes[k + 1] = np.inf
        if basis.side[column] == BASIC:
            at = first
            while at < k and pieces.slopes[at] + pieces.slopes[at + 1] < 2 * pieces.price[column]:
                at += 1
            enter_segment(pieces, column, at)


@kernel
def _gains(saving: float, lexicographic_saving: float) -> bool:
    return saving > DUAL_TOLERANCE or (saving >= -DUAL_TOLERANCE and lexicographic_saving > DUAL_TOLERANCE)


@kernel
def place_on_knots(problem: Problem, basis: Basis, pieces: Pieces, width: int) -> None:
    """Move each nonbasic column to the knot that its price calls for, which makes any basis dual feasible."""
    for column in range(width):
        if basis.side[column] == BASIC:
            continue
        price, tie = pieces.price[column], basis.lexicographic[column]
        first, last = pieces.first[column], pieces.last[column]
        at = min(pieces.at[column], last)
        # A missing bound is the last resort.
        at += pieces.knots[at] == -np.inf
        at -= pieces.knots[at] == np.inf
        while _gains(price - pieces.slopes[at], -tie):
            at += 1
        while _gains(pieces.slopes[at - 1] - price, tie):
            at -= 1
        rest_on_knot(problem, pieces, column, at)
        point = pieces.knots[at]
        if point == -np.inf:
            point = min(pieces.knots[first + 1], 0.0) - FAR
        elif point == np.inf:
            point = max(pieces.knots[last - 1], 0.0) + FAR
        basis.point[column] = point


@kernel
def evaluate_term(segments: Segments, node: int, term: int, argument: float, price: float) -> tuple[float, float]:
    """A term's value, and its subgradient that is nearest to `price`, from the segments' data alone."""
    slopes = segments.slopes[node, term]
    value = slopes[0] * argument
    least = most = slopes[0]
    rounding = 2e-9 * (1.0 + abs(argument))
    for place in range(segments.counts[node, term]):
        beyond = argument - segments.knots[node, term, place]
        value += (slopes[place + 1] - slopes[place]) * max(beyond, 0.0)
        least = slopes[place + 1] if beyond > rounding else least
        most = slopes[place + 1] if beyond > -rounding else most
    return value, min(max(price, least), most)
