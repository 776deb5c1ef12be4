"""A comparison in words and in one table, for the terminal, notebooks and the page alike."""

import io
import math

import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from adp.analysis.comparison import Comparison
from adp.report.text import Scale, printable


def scale_of(comparison: Comparison) -> Scale:
    return Scale.of([own.estimate.mean for own in comparison.simulations.values()], comparison.problem.unit)


def objective_word(comparison: Comparison) -> str:
    return "cost" if comparison.problem.sense == "minimise" else "profit"


def heading(comparison: Comparison) -> str:
    unit = scale_of(comparison).label
    what = f"mean {objective_word(comparison)}" + f" in {unit}" * bool(unit)
    return f"{comparison.problem.name}: {what}, on {len(comparison.paths):,} {comparison.paths.source}"


def table(comparison: Comparison) -> pd.DataFrame:
    """The figures as text, the best policy first and foresight last."""
    scale = scale_of(comparison)
    frame = comparison.to_frame()
    bound = comparison.foresight
    rows = []
    for name in comparison.ranking:
        own = frame.loc[name]
        has_share = math.isfinite(bound.mean) and bound.mean != 0
        rows.append(
            [
                name,
                scale.amount(own["mean"], own["stderr"]),
                "best"
                if name == comparison.ranking[0]
                else scale.amount(own["behind_best"], own["behind_best_stderr"]),
                f"{own['behind_foresight'] / abs(bound.mean):.1%}" if has_share else "–",
                scale.amount(own["predicted"]),
                f"{own['train_seconds']:.1f} s",
            ]
        )
    rows.append(["foresight", scale.amount(bound.mean, bound.stderr), "", "", "", ""])
    return pd.DataFrame(rows, columns=["Policy", "Mean", "Behind the best", "Off foresight", "Predicted", "Training"])


def verdict(comparison: Comparison) -> str:
    """Who wins, and whether the lead over the runner-up is more than chance."""
    best, *others = comparison.ranking
    if not others:
        return f"Only {best} was run."
    lead, scale = comparison.difference(others[0], best), scale_of(comparison)
    if abs(lead.mean) <= 1e-7 * abs(comparison.simulations[best].estimate.mean):
        return f"{best} and {others[0]} tie."
    low, high = lead.interval()
    amount = f"{scale.amount(abs(lead.mean), lead.stderr)} {scale.label}".strip()
    if low * high > 0:
        return f"{best} wins: it beats {others[0]} by {amount}, which is significant at the 95% level."
    return f"{best} leads {others[0]} by {amount}, which is not significant at the 95% level."


def bound_remarks(comparison: Comparison) -> list[str]:
    """What the policies' own bounds say. They hold for the model, so they are set against model paths only."""
    scale, remarks = scale_of(comparison), []
    for name, policy in comparison.policies.items():
        training = policy.training
        if training.bound is not None and training.risk:
            remarks.append(
                f"The bound of {name}, {scale.amount(training.bound)}, is on {training.risk}, not on the mean."
            )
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
            remarks.append(f"In the model, {name} is sure to reach {scale.amount(training.guarantee)} in expectation.")
    return remarks


def budget_remarks(comparison: Comparison) -> list[str]:
    """Which policies might improve with more training."""
    short = [name for name, policy in comparison.policies.items() if policy.training.converged is False]
    return [f"Training ran out of budget before it converged: {', '.join(short)}."] if short else []


LEGEND = (
    "± is one standard error; differences are paired, path by path. Foresight knows each path in advance, so no "
    "policy can beat it. Predicted is what a policy's own value function expects in the model."
)


def as_renderable(comparison: Comparison) -> Group:
    frame = table(comparison)
    # One side of padding keeps the usual table within 80 columns.
    shown = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for place, column in enumerate(frame.columns):
        shown.add_column(column, justify="right" if place else "left", overflow="fold")
    for row in frame.itertuples(index=False):
        shown.add_row(*(Text(printable(cell)) for cell in row))
    return Group(Text(printable(heading(comparison)), style="bold"), shown, Text(printable(verdict(comparison))))


def remarks(comparison: Comparison) -> list[str]:
    return [*budget_remarks(comparison), *bound_remarks(comparison), LEGEND, *comparison.problem.notes]


def as_text(comparison: Comparison) -> str:
    console = Console(file=(stream := io.StringIO()), width=100, color_system=None, force_jupyter=False)
    console.print(as_renderable(comparison), *(Text(printable(own)) for own in remarks(comparison)), sep="\n")
    return stream.getvalue()
