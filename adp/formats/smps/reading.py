"""Three SMPS files as a problem."""

from pathlib import Path

import numpy as np

from adp.formats.reading import PathLike
from adp.formats.smps.core_file import read_core
from adp.formats.smps.staircase import staircase_of
from adp.formats.smps.stoch_file import read_stoch
from adp.formats.smps.time_file import read_periods
from adp.formats.smps.uncertainty import uncertainty_of
from adp.model.problem import Problem
from markov.errors import require_count
from policies.problem.base import problem_of
from policies.problem.definition import Definition


def read_smps(
    core: PathLike,
    time: PathLike,
    stoch: PathLike,
    *,
    relax: bool = False,
    max_outcomes: int | None = None,
    seed: int = 0,
) -> Problem:
    """Read a problem from SMPS files, in the fixed or the free layout, plain or gzip.

    Each period becomes a stage, and each column that a later period's rows use becomes a state. Variables and prices
    keep the names of their columns and rows.

    Parameters
    ----------
    core : path
        The problem for one scenario, in MPS.
    time : path
        The period of each row and column.
    stoch : path
        The discrete distributions, in INDEP, BLOCKS or SCENARIOS sections.
    relax : bool, default False
        Whether to make any integer variables continuous.
    max_outcomes : int, optional
        A stage whose INDEP entries and blocks have more combinations than this gets a Latin hypercube sample of this
        size. The problem is then a sample average approximation. By default every combination is an outcome.
    seed : int, default 0
        Fixes that sample.

    Returns
    -------
    Problem
        The problem. Its `notes` say where a file bent the format, and how it was read there.

    Raises
    ------
    InputError
        If a file is invalid or uses a part of the format that is not supported. The message gives the line.

    References
    ----------
    Birge, Dempster, Gassmann, Gunn, King and Wallace (1987).

    Examples
    --------
    Buy at 1, and then sell at 2 up to a demand of 2 or 3.

    >>> from pathlib import Path
    >>> files = {
    ...     "shop.cor": "ROWS; N cost; L stock; COLUMNS; buy cost 1 stock -1; sell cost -2 stock 1",
    ...     "shop.tim": "PERIODS; buy cost today; sell stock tomorrow",
    ...     "shop.sto": "INDEP DISCRETE; UP set sell 2 tomorrow 0.25; UP set sell 3 tomorrow 0.75",
    ... }
    >>> for name, text in files.items():
    ...     _ = Path(name).write_text(text.replace(";", "\\n") + "\\nENDATA")
    >>> problem = adp.read_smps(*files)
    >>> problem.state_names, round(adp.train(problem).training.bound, 6)
    (['buy'], -2.5)
    """
    require_count("max_outcomes", 1 if max_outcomes is None else max_outcomes)
    require_count("the seed", seed, least=0)
    base = read_core(core)
    periods = read_periods(time, base)
    uncertainty = uncertainty_of(base, periods, read_stoch(stoch, base, periods), max_outcomes, seed)
    models, state_names = staircase_of(base, periods, uncertainty)
    graph = uncertainty.graph
    names = [Path(path).name for path in (core, time, stoch)]
    definition = Definition(
        graph,
        tuple(models),
        graph.stages.copy(),
        states=dict.fromkeys(state_names, ()),
        initial=np.zeros(len(state_names)),
        worth=np.full(len(state_names), np.nan),
        data=np.empty((graph.n_stages, 0)),
        data_shapes={},
        design=np.empty(0),
        design_shapes={},
        sign=base.sign,
        name=Path(names[2].removesuffix(".gz")).stem,
        notes=(f"Read from {', '.join(names)}.", *base.notes, *uncertainty.notes),
    )
    problem = problem_of(Problem, definition)
    return problem.relaxed() if relax else problem
