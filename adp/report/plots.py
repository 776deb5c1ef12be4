"""The plots of a comparison. They use no global state of Matplotlib's, so a user's own figures are left alone."""

import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from adp.analysis.comparison import Comparison
from adp.report.summary import objective_word, scale_of
from adp.report.text import printable

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000", "#999999")
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 7),
    "axes.formatter.useoffset": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.frameon": False,
}
_MAX_PANELS = 6


class Plot(NamedTuple):
    caption: str
    png: bytes


def _label(name: str, width: int = 36) -> str:
    return text if len(text := printable(name)) <= width else text[: width - 1] + "…"


def _title(name: str) -> str:
    """Half a figure is too narrow for a long name on one line."""
    lines = name.partition("[") if len(name) > 26 and "[" in name else (name, "", "")
    return "\n".join(_label(line, 28) for line in (lines[0], lines[1] + lines[2]) if line)


def _figure(n_panels: int = 1, height: float = 3.4) -> tuple[Figure, list]:
    n_columns = min(n_panels, 2)
    n_rows = -(-n_panels // n_columns)
    figure = Figure(figsize=(6.4, max(height, 2.1 * n_rows + 0.6)), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, place + 1) for place in range(n_panels)]


def _colours(comparison: Comparison) -> dict[str, str]:
    return {name: _COLOURS[place % len(_COLOURS)] for place, name in enumerate(comparison.ranking)}


def _legend(figure: Figure, handles: list, names: list[str]) -> None:
    figure.legend(handles, [_label(name, 22) for name in names], loc="outside upper center", ncols=min(len(names), 4))


def _axis_name(comparison: Comparison) -> str:
    return _label(f"{objective_word(comparison)}, {scale_of(comparison).label}".rstrip(", "))


def _costs(comparison: Comparison, stages: pd.DataFrame) -> Figure:
    # The means' own errors overlap even where one policy wins on every path, so the paired ones stand beside them.
    figure, (means, gaps) = _figure(2, height=1.4 + 0.45 * len(comparison.simulations))
    scale, ranking = scale_of(comparison), comparison.ranking
    amounts = comparison.to_frame()[["mean", "stderr", "behind_best", "behind_best_stderr"]].fillna(0) / scale.divisor
    for place, (name, colour) in enumerate(_colours(comparison).items()):
        for axes, (amount, error) in zip((means, gaps), amounts.loc[name].to_numpy().reshape(2, 2)):
            axes.errorbar(amount, -place, xerr=error, fmt="o", color=colour, capsize=4)
    if np.isfinite(comparison.foresight.mean):
        line = means.axvline(comparison.foresight.mean / scale.divisor, color="grey", linestyle="--")
        _legend(figure, [line], ["foresight"])
    means.set_yticks(-np.arange(len(ranking)), [_label(name, 22) for name in ranking])
    means.set(xlabel=f"mean {_axis_name(comparison)}", ylim=(0.5 - len(ranking), 0.5))
    gaps.set(xlabel="behind the best, path by path", ylim=means.get_ylim(), yticks=[])
    return figure


def _distribution(comparison: Comparison, stages: pd.DataFrame) -> Figure:
    figure, (axes,) = _figure()
    lines = [
        axes.ecdf(
            comparison.simulations[name].totals / scale_of(comparison).divisor,
            comparison.paths.probabilities,
            color=colour,
        )
        for name, colour in _colours(comparison).items()
    ]
    axes.set(xlabel=_axis_name(comparison), ylabel="share of paths at or below")
    _legend(figure, lines, comparison.ranking)
    return figure


def _fans(kind: str, prefix: str = "") -> Callable[[Comparison, pd.DataFrame], Figure | None]:
    def draw(comparison: Comparison, stages: pd.DataFrame) -> Figure | None:
        own = stages[stages["kind"] == kind]
        own = own[own["name"].str.startswith(prefix)] if own["name"].str.startswith(prefix).any() else own
        if own.empty:
            return None
        figure, panels = _figure(len(names := own["name"].unique()[:_MAX_PANELS]))
        for axes, name in zip(panels, names):
            lines = []
            for policy, colour in _colours(comparison).items():
                rows = own[(own["name"] == name) & (own["policy"] == policy)]
                axes.fill_between(rows["stage"], rows["p10"], rows["p90"], color=colour, alpha=0.15, linewidth=0)
                lines += axes.plot(rows["stage"], rows["p50"], color=colour, marker="o" if len(rows) < 6 else None)
            axes.set(title=_title(name), xlabel="stage")
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        _legend(figure, lines, comparison.ranking)
        return figure

    return draw


def _generation(comparison: Comparison, stages: pd.DataFrame) -> Figure | None:
    own = stages[(stages["policy"] == comparison.ranking[0]) & stages["name"].str.startswith("energy_mwh[")]
    if own.empty:
        return None
    figure, (axes,) = _figure(height=3.8)
    energy = own.pivot(index="stage", columns="name", values="mean") / 1000
    energy = energy.loc[:, energy.abs().max() > 1e-9]
    colours = [*_COLOURS[:7], *matplotlib.colormaps["tab20b"](range(20))]
    if energy.empty:
        return None
    layers = axes.stackplot(energy.index, energy.clip(lower=0).T, colors=colours)
    axes.stackplot(energy.index, energy.clip(upper=0).T, colors=colours)
    axes.set(xlabel="stage", ylabel="GWh supplied (+) and drawn (−)")
    _legend(figure, layers, [name.removeprefix("energy_mwh[")[:-1] for name in energy.columns])
    return figure


def _convergence(comparison: Comparison, stages: pd.DataFrame) -> Figure | None:
    runs = {name: own.training for name, own in comparison.policies.items() if len(own.training.progress)}
    if not runs:
        return None
    figure, panels = _figure(len(runs))
    for axes, (name, training) in zip(panels, runs.items()):
        seconds, amounts = training.progress.T
        is_bound, colour = training.bound is not None, _colours(comparison)[name]
        axes.plot(seconds, amounts / scale_of(comparison).divisor, color=colour, marker=None if is_bound else "o")
        what = "bound" if is_bound else "validation mean"
        axes.set(title=f"{_label(name, 20)}: {what}", xlabel="seconds of training", ylabel=_axis_name(comparison))
    return figure


_BAND = f"Lines are medians and bands span the 10th to 90th percentile; at most {_MAX_PANELS} are drawn."
_PLOTS: dict[str, tuple[str, Callable[[Comparison, pd.DataFrame], Figure | None]]] = {
    "costs": ("Mean by policy, and its paired difference from the best, with one standard error.", _costs),
    "distribution": ("Distribution over the paths.", _distribution),
    "storage": (f"Storage at the end of each stage. {_BAND}", _fans("state")),
    "water-values": (f"Water values: what one more stored unit would gain. {_BAND}", _fans("water value")),
    "generation": ("Mean generation mix under the best policy.", _generation),
    "prices": (f"Prices. {_BAND}", _fans("price", "balance")),
    "convergence": ("Convergence of training.", _convergence),
}


def plots(comparison: Comparison, stages: pd.DataFrame) -> dict[str, Plot]:
    """Those that apply, by file name. `stages` is the table of that name."""
    drawn = {}
    is_synthetic = any(note.startswith("SYNTHETIC") for note in comparison.problem.notes)
    footer = (
        f"{_label(comparison.problem.name)}, {len(comparison.paths):,} {_label(comparison.paths.source)}"
        + ", synthetic data" * is_synthetic
    )
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, (caption, draw) in _PLOTS.items():
            if (figure := draw(comparison, stages)) is not None:
                figure.supxlabel(footer, size=8, color="dimgrey", x=0.99, ha="right")
                figure.savefig(stream := io.BytesIO(), format="png", dpi=130)
                drawn[name] = Plot(caption, stream.getvalue())
    return drawn
