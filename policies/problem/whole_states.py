"""States that are whole by implication, because an equality sets them to a sum of whole numbers."""

import numpy as np

from policies.problem.definition import Definition
from policies.stage.program.structure import Part, Structure


def whole_states(definition: Definition) -> np.ndarray:
    """(n_states,) whether each state is whole after every stage, at every outcome of the graph.

    It is an induction: assume it of all that start whole, and drop those that some stage does not then keep whole.
    """
    parameters = definition.graph.values, definition.data
    # A design quantity may be changed later, so it does not count. The last place is that of the constant one.
    is_whole_source = np.concatenate(
        [*((part % 1 == 0).all(axis=0) for part in parameters), np.zeros(len(definition.design), dtype=bool), [True]]
    )
    assumed = definition.initial % 1 == 0
    while True:
        kept = [_whole_columns(model.structure, assumed, is_whole_source) for model in definition.models]
        proved = assumed & np.all([columns[: len(assumed)] for columns in kept], axis=0)
        if np.array_equal(proved, assumed):
            return proved
        assumed = proved


def _whole_columns(structure: Structure, incoming: np.ndarray, is_whole_source: np.ndarray) -> np.ndarray:
    """(n_columns,) the integers, the whole `incoming` states, and whatever a chain of equalities sets from them."""
    n_states, n_rows = structure.n_states, structure.n_rows
    is_whole = np.zeros(structure.n_columns, dtype=bool)
    is_whole[list(structure.integers)] = True
    is_whole[n_states : 2 * n_states] = incoming
    terms = structure.terms.where(structure.terms.has_row & (structure.terms.weight != 0))
    is_fractional = (terms.weight % 1 != 0) | ~is_whole_source[terms.source]
    is_usable = ~structure.is_inequality & (np.bincount(terms.row, is_fractional, n_rows) == 0)
    entries = terms.where((terms.part == Part.MATRIX) & is_usable[terms.row])
    can_be_set = (np.abs(entries.weight) == 1) & (entries.source < 0) & (entries.column // max(n_states, 1) != 1)
    while True:
        is_open = ~is_whole[entries.column]
        is_set = is_open & can_be_set & (np.bincount(entries.row, is_open, n_rows)[entries.row] == 1)
        if not is_set.any():
            return is_whole
        is_whole[entries.column[is_set]] = True
