"""A comparison in words and in one table, for the terminal, notebooks and the page alike."""

import io
import math

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from adp.analysis.comparison import BaseComparison
from adp.analysis.verdict import Bound, best_bound, cut_short, is_tie, not_beaten
from adp.plots import style
from adp.plots.text import Scale, printable


def scale_of(comparison: BaseComparison) -> Scale:
    return Scale.of(
        [simulation.estimate.mean for simulation in comparison.simulations.values()], comparison.problem.unit
    )


def objective_word(comparison: BaseComparison) -> str:
    return style.objective_word(comparison.problem)


def heading(comparison: BaseComparison) -> str:
    unit = scale_of(comparison).label
    what = f"mean {objective_word(comparison)}"
    if unit:
        what += f" in {unit}"
    return f"{comparison.problem.name}: {what}, on {len(comparison.paths):,} {comparison.paths.source}"


def bound_of(comparison: BaseComparison) -> Bound:
    return best_bound(comparison.simulations, comparison.foresight_totals)


def table(comparison: BaseComparison) -> pd.DataFrame:
    """The figures as text, the best policy first and foresight last."""
    scale = scale_of(comparison)
    frame = comparison.to_frame()
    size = abs(bound_of(comparison).value)
    rows = []
    hindsight = comparison.foresight
    for place, (name, row) in enumerate(frame.loc[comparison.ranking].iterrows()):
        behind = scale.amount(row["behind_best"], row["behind_best_stderr"]) if place else "best"
        distance = scale.amount(row["behind_bound"], row["behind_bound_stderr"])
        if 0 < size < math.inf:
            percent = Scale(size / 100, "", 2)
            rounded = round(row["behind_bound"] / size, 6) * size
            distance = percent.amount(rounded, row["behind_bound_stderr"]) + "%"
        seconds = f"{row['train_seconds']:.1f} s"
        if name in cut_short(comparison.simulations):
            seconds += "*"
        rows.append(
            [name, scale.amount(row["mean"], row["stderr"]), behind, distance, scale.amount(row["predicted"]), seconds]
        )
    rows.append(["foresight", scale.amount(hindsight.mean, hindsight.stderr), "", "", "", ""])
    return pd.DataFrame(rows, columns=["Policy", "Mean", "Behind the best", "Off the bound", "Predicted", "Training"])


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def verdict(comparison: BaseComparison) -> str:
    """Who wins, if anyone does by more than sampling error and in a fair race."""
    best, *others = comparison.ranking
    simulations = comparison.simulations
    scale = scale_of(comparison)
    if not others:
        return f"Only {best} was run."
    lead = comparison.difference(others[0], best)
    amount = f"{scale.amount(abs(lead.mean), lead.stderr)} {scale.label}".strip()
    if comparison.paths.probabilities is not None:
        level = "over all paths"
    elif len(others) > 1:
        level = f"at the 95% level, allowing for {math.comb(len(simulations), 2)} comparisons"
    else:
        level = "at the 95% level"
    short = [name for name in others if name in cut_short(simulations)]
    caveat = f" The training of {_listed(short)} was cut short, and more might change that." if short else ""
    if tied := [name for name in others if is_tie(simulations[best], simulations[name])]:
        return f"{_listed([best, *tied])} tie.{caveat}"
    if close := sorted(not_beaten(simulations, best), key=others.index):
        reservation = f"against {_listed(close)} that is not significant {level}"
        return f"No winner: {best} leads {others[0]} by {amount}, but {reservation}.{caveat}"
    if comparison.winner is None:
        return f"No winner yet: {best} leads {others[0]} by {amount}, which is significant {level}.{caveat}"
    race = "" if comparison.time_limit is None else f" with {comparison.time_limit:g} s of training for each class"
    return f"{best} wins{race}: it beats {others[0]} by {amount}, which is significant {level}.{caveat}"


def bound_remarks(comparison: BaseComparison) -> list[str]:
    """What the policies' own bounds say. They hold for the model, so they are set against model paths only."""
    scale = scale_of(comparison)
    best = bound_of(comparison)
    remarks = [f"The best bound is {scale.amount(best.value)} {scale.label}".strip() + f", from {best.source}."]
    if np.isnan(best.value):
        remarks = []
    if (n_solved := int((~np.isnan(comparison.foresight_totals)).sum())) < len(comparison.paths):
        remarks.append(
            f"Within the time limit, foresight solved only the first {n_solved:,} of the {len(comparison.paths):,} "
            "paths. Its mean is over those alone, and distances to it are paired on them."
        )
    for name, policy in comparison.policies.items():
        training = policy.training
        if training.bound is not None and training.risk:
            remarks.append(
                f"The bound of {name}, {scale.amount(training.bound)}, is on {training.risk}, not on the mean."
            )
            if training.gap:
                remarks[-1] += f" The optimum of that is within {max(training.gap.estimate, 0):.2%} of it."
        elif training.bound is not None:
            remarks.append(
                f"In the model, no policy can expect to beat {scale.amount(training.bound)}, the bound of {name}."
            )
            if gap := training.gap:
                remarks[-1] += (
                    f" Its own gap to that is {max(gap.estimate, 0):.2%}, "
                    f"and at most {max(gap.upper_limit, 0):.2%} with {gap.confidence:.0%} confidence."
                )
        if training.guarantee is not None:
            how = f"under {training.risk}" if training.risk else "in expectation"
            remarks.append(f"In the model, {name} is sure to reach {scale.amount(training.guarantee)} {how}.")
    return remarks


def policy_remarks(comparison: BaseComparison) -> list[str]:
    """Where policies could not do as they wanted, and on a cycle what they come to in the long run."""
    remarks = []
    frame = comparison.to_frame().loc[comparison.ranking]
    for name, row in frame.iterrows():
        if row.get("departed", 0) > 0:
            remarks.append(
                f"{name} wanted the infeasible in {row['departed']:.1%} of the stages, and departed from it by "
                f"{row['mean_departure']:,.4g} on average, in the unit of what it sets."
            )
    if "long_run" in frame:
        scale = Scale.of(frame["long_run"].tolist(), comparison.problem.unit)
        listed = "; ".join(
            f"{name} {scale.amount(row.long_run, row.long_run_stderr)}" for name, row in frame.iterrows()
        )
        unit = f", in {scale.label}" if scale.label else ""
        remarks.append(f"In the long run, a stage and without discount{unit}: {listed}.")
    return remarks


# It follows every table, whose headings are too short to explain themselves.
LEGEND = (
    "± is one standard error; differences are paired, path by path. Foresight knows each path in advance, so no "
    "policy can beat it. Predicted is what a policy's own value function expects in the model. * marks training that "
    "ran out of budget before it converged."
)


def as_renderable(comparison: BaseComparison) -> Group:
    frame = table(comparison)
    # One side of padding keeps the usual table within 80 columns.
    shown = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for place, column in enumerate(frame.columns):
        shown.add_column(column, justify="right" if place else "left", overflow="fold")
    for row in frame.itertuples(index=False):
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return Group(Text(printable(heading(comparison)), style="bold"), shown, Text(printable(verdict(comparison))))


def remarks(comparison: BaseComparison) -> list[str]:
    return [*bound_remarks(comparison), *policy_remarks(comparison), LEGEND, *comparison.problem.notes]


def as_text(comparison: BaseComparison) -> str:
    stream = io.StringIO()
    console = Console(file=stream, width=100, color_system=None, force_jupyter=False)
    console.print(as_renderable(comparison), *(Text(printable(remark)) for remark in remarks(comparison)), sep="\n")
    return stream.getvalue()
