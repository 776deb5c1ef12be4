"""SDDP on the Brazilian case against cobre: the time to the same bound, and to simulate the policy."""

import os
import statistics
import tempfile
from pathlib import Path

from brazil_model import brazil
from cobre_case import HOURS, write_case
from measure import absent, ratio, timed

import adp

SELECTIONS = {"no cut selection": None, **{own: {"method": own} for own in ("level1", "lml1", "dynamic")}}


class Reaches(adp.StoppingRule):
    def __init__(self, target: float) -> None:
        self.target = target

    def should_stop(self, progress: adp.Progress) -> bool:
        return progress.bounds[-1] >= self.target


def _by_cobre(folder: Path, graph: adp.Graph, iterations: int, n_paths: int, selection: dict | None) -> tuple:
    """Seconds to train, the bound, and a function that simulates the policy."""
    import cobre

    threads = len(os.sched_getaffinity(0))
    scheduler = {"backward_scheduler": {"method": "by_node" if threads > 1 else "by_scenario"}}
    write_case(
        folder, graph, iterations, n_paths, {"cut_selection": {"selection": selection}, "parallelism": scheduler}
    )
    study = cobre.Study(str(folder), output_dir=str(folder / "out"), threads=threads)
    seconds, policy = timed(study.train)
    bound = cobre.results.load_convergence(str(folder / "out"))[-1]["lower_bound"] / HOURS
    return seconds, bound, lambda: study.simulate(policy)


def _rows(folder: Path, n_stages: int, iterations: int, n_paths: int) -> list[dict]:
    """Each of cobre's settings sets a bound, which we reach from five seeds. Each row takes the best for cobre."""
    problem, work = brazil(n_stages, simplified=True), f"{n_stages} stages, {iterations} of cobre's iterations"
    options = {"gap_paths": 0, "backward_pieces": len(os.sched_getaffinity(0))}
    adp.simulate(adp.train(problem, iterations=1, **options), 2)
    trained, simulated = [], []
    for name, selection in SELECTIONS.items():
        own_folder, peer = Path(tempfile.mkdtemp(dir=folder)), f"cobre, {name}"
        slow, bound, simulate = _by_cobre(own_folder, problem.graph, iterations, n_paths, selection)
        ours = [adp.train(problem, stop=Reaches(bound), seed=seed, **options) for seed in range(5)]
        fast = statistics.median(own.training.seconds for own in ours)
        trained.append(ratio(f"{work}: the same bound", peer, fast, slow, "s", None))
        # Dynamic selection makes cobre's simulation several times slower, so it is never the best there.
        if name != "dynamic":
            slow = timed(simulate)[0]
            fast = statistics.median(adp.simulate(own, n_paths, record=True).seconds for own in ours)
            simulated.append(ratio(f"{work}: {n_paths} paths, all recorded", peer, fast, slow, "s", None))
    return [min(rows, key=lambda row: row["ratio"]) for rows in (trained, simulated)]


def brazil_rows(quick: bool) -> list[dict]:
    if rows := absent("Brazil", "cobre"):
        return rows
    sizes = [(12, 30, 100)] if quick else [(12, 100, 1000), (120, 40, 1000)]
    with tempfile.TemporaryDirectory() as folder:
        return [row for size in sizes for row in _rows(Path(folder), *size)]
