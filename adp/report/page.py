"""One self-contained HTML page. It has no script, loads nothing, and escapes every name."""

import base64
import html
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version

import pandas as pd

from adp.analysis.comparison import Comparison
from adp.report import summary
from adp.report.plots import Plot
from adp.report.text import printable
from markov.door import inside

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 72rem; margin: auto;
  padding: 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; } h2 { margin-top: 2rem; border-bottom: 1px solid #d5dae1; } h3 { font-size: 1rem; }
.verdict { font-size: 1.2rem; background: #e8f2f9; border-left: 4px solid #0072b2; padding: .7rem 1rem; }
.notes { background: #fdf5e1; padding: .6rem 1rem .6rem 2rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .8rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e4e7ec; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
.plots { display: grid; gap: 1.5rem; grid-template-columns: repeat(auto-fit, minmax(min(100%, 28rem), 1fr)); }
figure { margin: 0; } img { width: 100%; max-width: 44rem; } figcaption, .small { color: #525c6b; font-size: .9rem; }
"""


def _tag(name: str, text: object, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{html.escape(printable(text))}</{name}>"


def _list(items: Iterable[str], kind: str = "") -> str:
    listed = "".join(_tag("li", item) for item in items)
    return f"<ul{f' class={kind}' if kind else ''}>{listed}</ul>" if listed else ""


def _table(frame: pd.DataFrame) -> str:
    head = "".join(_tag("th", name) for name in frame.columns)
    rows = "".join(f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>" for row in frame.itertuples(index=False))
    return f"<div class=scroll tabindex=0><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>"


def _results(comparison: Comparison) -> str:
    return (
        _tag("h3", summary.heading(comparison))
        + _table(summary.table(comparison))
        + _tag("p", summary.verdict(comparison))
    )


def summary_html(comparison: Comparison) -> str:
    """The table and its remarks, for a notebook."""
    return _results(comparison) + _list(summary.remarks(comparison))


def _tail_risk(comparisons: Sequence[Comparison]) -> pd.DataFrame:
    scale, names = summary.scale_of(comparisons[0]), comparisons[0].ranking
    tails = {
        own.paths.source: own.to_frame()["worst_5_percent"].reindex(names).map(scale.amount) for own in comparisons
    }
    return pd.DataFrame(tails).rename_axis("Policy").reset_index()


def _distance_to_bound(comparisons: Sequence[Comparison], penalised: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The best policy against the tightest bound, on the model's own paths, where the bounds hold."""
    model = next((own for own in comparisons if own.paths.outcomes is not None), None)
    if model is None:
        return []
    sign = inside(model.problem).original.sign
    scale = summary.scale_of(model)
    best = model.ranking[0]
    bounds = {"perfect foresight": model.foresight.mean}
    bounds |= {f"foresight penalised by {name}": own["mean"] for name, own in penalised.items()}
    bounds |= {
        name: own.training.bound
        for name, own in model.policies.items()
        if own.training.bound is not None and not own.training.risk
    }
    tightest = max(bounds, key=lambda name: sign * bounds[name])
    estimate = model.simulations[best].estimate
    distance = scale.amount(sign * (estimate.mean - bounds[tightest]), estimate.stderr)
    return [
        f"The best bound is {scale.amount(bounds[tightest])} {scale.label}, from {tightest}. On model paths, {best} is "
        f"{distance} from it; sampling error can make that negative."
    ]


def page(comparisons: Sequence[Comparison], plots: Mapping[str, Plot], extras: Mapping[str, pd.DataFrame]) -> str:
    """The first comparison is the one that is plotted. `extras` are further tables by title."""
    main, problem = comparisons[0], comparisons[0].problem
    figures = "".join(
        f'<figure><img alt="{html.escape(plot.caption)}" '
        f'src="data:image/png;base64,{base64.b64encode(plot.png).decode()}">'
        f"{_tag('figcaption', plot.caption)}</figure>"
        for plot in plots.values()
    )
    penalised = extras["penalised bounds"].set_index("policy").to_dict("index") if "penalised bounds" in extras else {}
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax-adp", "jax", "cvxpy", "highspy", "numba", "numpy"))
    graph, unit = problem.graph, summary.scale_of(main).label
    facts = [
        f"Seed {main.seed}. {graph.n_stages:,} stages, {graph.n_nodes:,} nodes, {len(problem.state_names):,} states.",
        f"{int(main.to_frame()['fallbacks'].sum()):,} stage problems were solved again by the library solver.",
        f"{packages}; Python {platform.python_version()}.",
    ]
    body = [
        _tag("h1", problem.name),
        _tag("p", summary.verdict(main), "verdict"),
        _list([*summary.budget_remarks(main), *problem.notes], "notes"),
        _tag("h2", "Results"),
        *map(_results, comparisons),
        _tag("p", summary.LEGEND, "small"),
        _tag("h2", "Distance to the best bound"),
        _list(
            [*_distance_to_bound(comparisons, penalised), *summary.bound_remarks(main)]
            or ["Foresight, above, is the only bound."]
        ),
        _tag("h2", "Tail risk"),
        _tag("p", f"The mean of the worst 5% of paths{f', in {unit}' if unit else ''}."),
        _table(_tail_risk(comparisons)),
        *(_tag("h2", title.capitalize()) + _table(frame.map(_rounded)) for title, frame in extras.items()),
        _tag("h2", "Plots"),
        f"<div class=plots>{figures}</div>",
        _tag("h2", "How this was made"),
        _list([*facts, *problem.notes]),
    ]
    return (
        "<!doctype html><html lang=en><meta charset=utf-8>"
        f'<meta http-equiv=Content-Security-Policy content="{_POLICY}">'
        '<meta name=viewport content="width=device-width, initial-scale=1">'
        f"{_tag('title', f'{problem.name}: policies compared')}<style>{_STYLE}</style>"
        f"<main>{''.join(body)}</main></html>"
    )


def _rounded(cell: object) -> object:
    return (f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.4g}") if isinstance(cell, float) else cell
