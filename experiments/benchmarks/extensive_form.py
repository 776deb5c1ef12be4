"""The extensive form of an SMPS instance, built without jax-adp and solved by HiGHS with its default options.

It reads only as much of the format as the instances of the benchmark use.
"""

import itertools
import math
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
from scipy import sparse

# What each kind of bound sets, among a column's cost, lower bound and upper bound.
_BOUNDS = {"LO": [1], "UP": [2], "FX": [1, 2]}


def _records(path: Path) -> list[list[str]]:
    return [line.split() for line in path.read_text().splitlines() if line.strip() and line[0] != "*"]


def _core(path: Path) -> highspy.HighsLp:
    """HiGHS wants the ending .mps, and headings that begin their lines."""
    lines = path.read_text().splitlines()
    indent = len(lines[0]) - len(lines[0].lstrip())
    lines = [
        "RHS".rjust(3 + indent) if line.split()[:1] == ["RHS"] and len(line.split()) < 3 else line for line in lines
    ]
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "core.mps").write_text("\n".join(line[indent:] for line in lines))
        highs.readModel(str(copy))
    return highs.getLp()


def _changes(fields: list[str]) -> dict[tuple[str, str], float]:
    """By column and row. A bound has its kind for its row."""
    if fields[0] in _BOUNDS and len(fields) == 4:
        return {(fields[2], fields[0]): float(fields[3])}
    return {(fields[0], row): float(value) for row, value in zip(fields[1::2], fields[2::2])}


def _tree(records: list[list[str]], periods: list[str], stage_of) -> list[tuple[int, int, float, dict]]:
    """Each node's stage, parent, probability and changes to the core; parents first."""
    kind, lines = records[1][0], records[2:-1]
    if kind == "SCENARIOS":
        nodes: list[list] = []
        paths, values = {"ROOT": [-1] * len(periods)}, {"ROOT": {}}
        starts = [index for index, fields in enumerate(lines) if fields[0] == "SC"]
        for start, stop in itertools.pairwise([*starts, len(lines)]):
            _, name, parent, probability, period = (field.strip("'") for field in lines[start])
            values[name] = values[parent] | {
                k: v for line in lines[start + 1 : stop] for k, v in _changes(line).items()
            }
            paths[name] = list(paths[parent])
            for stage in range(len(periods)):
                if stage >= periods.index(period) or paths[name][stage] < 0:
                    own = {key: value for key, value in values[name].items() if stage_of(key) == stage}
                    nodes.append([stage, paths[name][stage - 1] if stage else -1, 0.0, own])
                    paths[name][stage] = len(nodes) - 1
                    paths[parent][stage] = paths[name][stage] if stage < periods.index(period) else paths[parent][stage]
                nodes[paths[name][stage]][2] += float(probability)
        return [(stage, parent, probability / nodes[0][2], own) for stage, parent, probability, own in nodes]

    blocks = defaultdict(list)
    for fields in lines:
        if kind == "INDEP":
            blocks[tuple(fields[:2])].append((float(fields[-1]), _changes(fields[:3])))
        elif fields[0] == "BL":
            block = blocks[fields[1]]
            block.append((float(fields[-1]), dict(block[0][1]) if block else {}))
        else:
            block[-1][1].update(_changes(fields))
    tree, frontier = [], [(-1, 1.0)]
    for stage in range(len(periods)):
        now = [block for block in blocks.values() if stage_of(next(iter(block[0][1]))) == stage]
        total = math.prod(sum(probability for probability, _ in block) for block in now)
        outcomes = [
            (math.prod(p for p, _ in chosen) / total, {k: v for _, own in chosen for k, v in own.items()})
            for chosen in itertools.product(*now)
        ]
        first = len(tree)
        tree += [(stage, parent, weight * p, own) for parent, weight in frontier for p, own in outcomes]
        frontier = [(index, tree[index][2]) for index in range(first, len(tree))]
    return tree


def extensive_form(core: Path, times: Path, stoch: Path, time_limit: float) -> tuple[float, float, int]:
    """The optimum, or NaN if HiGHS ran out of time; the seconds that it took to solve; and the scenarios."""
    lp, periods = _core(core), _records(times)[2:-1]
    rows, columns = ({name: index for index, name in enumerate(names)} for names in (lp.row_names_, lp.col_names_))
    row_starts = [0, *(rows[fields[1]] for fields in periods[1:]), len(rows)]
    column_starts = np.array([*(columns[fields[0]] for fields in periods), len(columns)])
    whole = sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (len(rows), len(columns)))
    vectors = np.array([lp.row_lower_, lp.row_upper_]), np.array([lp.col_cost_, lp.col_lower_, lp.col_upper_])

    def stage_of(key: tuple[str, str]) -> int:
        starts, index = (row_starts, rows[key[1]]) if key[1] in rows else (column_starts, columns[key[0]])
        return int(np.searchsorted(starts, index, side="right")) - 1

    def changed(stage: int, own: dict) -> tuple:
        by_row, by_column = (array.copy() for array in vectors)
        matrix = whole[row_starts[stage] : row_starts[stage + 1]].tolil()
        for (column, row), value in own.items():
            if row not in rows:
                by_column[_BOUNDS.get(row, 0), columns[column]] = value
            elif column in columns:
                matrix[rows[row] - row_starts[stage], columns[column]] = value
            else:
                by_row[np.isfinite(by_row[:, rows[row]]), rows[row]] = value
        own_columns = slice(*column_starts[stage : stage + 2])
        return matrix.tocoo(), by_row[:, slice(*row_starts[stage : stage + 2])], by_column[:, own_columns]

    tree = _tree(_records(stoch), [fields[2] for fields in periods], stage_of)
    integrality = np.array(list(map(int, lp.integrality_)), dtype=np.uint8)
    known, places, parts, n_rows, n_columns = {}, [], [], 0, 0
    for stage, parent, probability, own in tree:
        matrix, by_row, by_column = known.get(id(own)) or known.setdefault(id(own), changed(stage, own))
        # Where each of the core's columns lies for this node: its own are new, and the earlier ones its ancestors'.
        places.append(np.append(places[parent] if stage else [], n_columns + np.arange(by_column.shape[1])))
        entries = np.array([matrix.data, n_rows + matrix.row, places[-1][matrix.col]])
        kinds = integrality[slice(*column_starts[stage : stage + 2])]
        parts.append((entries, by_row, by_column * [[probability], [1], [1]], kinds))
        n_rows, n_columns = n_rows + by_row.shape[1], n_columns + by_column.shape[1]
    entries, by_row, by_column, kinds = map(np.hstack, zip(*parts))
    matrix = sparse.csr_array((entries[0], entries[1:].astype(int)), (n_rows, n_columns))

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", time_limit)
    highs.addCols(n_columns, *by_column, 0, [], [], [])
    highs.addRows(n_rows, *by_row, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.changeColsIntegrality(len(kinds), np.arange(len(kinds)), kinds)
    started = time.perf_counter()
    highs.run()
    seconds = time.perf_counter() - started
    is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return (
        highs.getObjectiveValue() if is_solved else np.nan,
        seconds,
        sum(node[0] == len(periods) - 1 for node in tree),
    )
