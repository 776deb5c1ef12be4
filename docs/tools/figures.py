"""The manual's measured figures, from the tables that the studies record in experiments/recorded."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd
from tables import table

RECORDED = Path(__file__).parents[2] / "experiments" / "recorded"
PARTS: dict[str, Callable[[], str]] = {}


def part(function: Callable[[], str]) -> Callable[[], str]:
    """Offer a function's text to the pages, under its name with hyphens."""
    PARTS[function.__name__.replace("_", "-")] = function
    return function


def read(name: str, n_keys: int = 1) -> pd.DataFrame:
    return pd.read_csv(RECORDED / f"{name}.csv", index_col=list(range(n_keys)), keep_default_na=False, na_values=[""])


def cell(template: str, row: pd.Series) -> str:
    """`template` with each `{column:format}` filled from `row`; empty if a value is missing."""
    fields = re.findall(r"\{([^}]+):([^:}]*)\}", template)
    if any(pd.isna(row[column]) for column, _ in fields):
        return ""
    text = re.sub(r"\{([^}]+):([^:}]*)\}", lambda match: format(row[match[1]], match[2]), template)
    # A policy's difference from itself is left blank.
    return "" if re.fullmatch(r"\+?0\.0+ ± 0\.0+", text) else re.sub(r"(?<![\w.])-(?=\d)", "−", text)


def listed(frame: pd.DataFrame, first: str, labels: Mapping[object, str], columns: Mapping[str, str]) -> str:
    """The rows that have `labels`, with a column for each heading and its template."""
    rows = [[label, *(cell(each, frame.loc[key]) for each in columns.values())] for key, label in labels.items()]
    return table([first, *columns], rows)


def as_code(keys: object) -> dict[object, str]:
    return {key: f"`{key}`" for key in keys}  # type: ignore[attr-defined]


def _half_full(name: str) -> pd.Series:
    return read(f"quadratic_adp/{name}").loc[4100]


@part
def quadratic_saving() -> str:
    row = _half_full("history")
    return f"{1 - row['10 points'] / row['myopic']:.1%}"


@part
def cuts_over_foresight() -> str:
    row = _half_full("history")
    return f"{row['cuts'] / row['foresight'] - 1:.1%}"


@part
def uruguay_paper() -> str:
    years, model = _half_full("history"), _half_full("model-paths")
    error = 100 * years["± of myopic - 10 points"] / years["myopic"]
    against_myopic = cell("{10 points:.1f} against {myopic:.1f}", years) + f": {quadratic_saving()} ± {error:.1f} less"
    grids = (
        "{3 points:.1f}, {5 points:.1f}, {10 points:.1f} and {20 points:.1f}, ± {± of 20 points - 10 points:.1f} paired"
    )
    rows = [
        ["`quadratic` against `myopic`, on the 114 years", against_myopic, "4% less"],
        ["`quadratic` over foresight", f"{years['10 points'] / years['foresight'] - 1:.1%}", "at most 9%"],
        ["`cuts` over foresight", cuts_over_foresight(), ""],
        ["3, 5, 10 and 20 grid points along Bonete, on 500 model paths", cell(grids, model), "hardly matters"],
        [
            "predicted against simulated, on those paths",
            cell("{predicted:.1f} against {10 points:.1f}", model),
            "optimistic",
        ],
        [
            "UTE's own states less PCA's, on the 114 years",
            cell("{UTE - PCA:+.1f} ± {±:.1f}", _half_full("states")),
            "2.4% dearer",
        ],
    ]
    return table(["", "Here", "Paper"], rows)


_CASES = {"uruguay": "`uruguay`", "uruguay-merit": "`uruguay-merit`", "brazil": "Brazil"}


def _by_case(rows: Mapping[str, tuple[str, str]], first: str) -> str:
    frames = [read(f"policy_classes/{case}") for case in _CASES]
    cells = [[label, *(cell(template, frame.loc[key]) for frame in frames)] for key, (label, template) in rows.items()]
    return table([first, *_CASES.values()], cells)


@part
def policy_classes() -> str:
    behind = "{behind cuts:.2f} ± {stderr:.2f}"
    others = ("grid", "neural", "tuned", "quadratic", "lookahead", "myopic", "schedule")
    rows = {"cuts": ("`cuts` itself costs", "{cost:.2f}")} | {name: (f"`{name}`", behind) for name in others}
    return _by_case(rows | {"foresight": ("foresight", behind)}, "")


@part
def penalised_bounds() -> str:
    cost = "{cost:.2f} ± {stderr:.2f}"
    rows = {f"bound penalised by {name}": (f"bound, from `{name}`", cost) for name in ("cuts", "neural", "quadratic")}
    return _by_case({"expected cost of cuts": ("expected cost of `cuts`", cost)} | rows, "")


@part
def hydrology() -> str:
    frame = read("hydrology/hydrology", 2)
    rows = []
    for model in frame.loc["uruguay"].index:
        replayed = "(it costs {1985-2022:.1f})" if model in ("pca", "foresight") else "{less pca:+.2f} ± {stderr:.2f}"
        templates = ("{model's bound:.1f}", replayed)
        rows.append(
            [
                model,
                *(cell(each, frame.loc[case, model]) for case in ("uruguay", "uruguay-merit") for each in templates),
            ]
        )
    return table(
        ["Model", "`uruguay`: bound", "1985-2022, less pca", "`uruguay-merit`: bound", "1985-2022, less pca"], rows
    )


@part
def robustness() -> str:
    frame = read("robustness/robustness")
    columns = {"In the model": "{in the model:.1f}", "1985-2022": "{1985-2022:.1f}"}
    columns["Less the expectation's"] = "{less the expectation's:+.1f} ± {stderr:.1f}"
    return listed(frame, "Measure", as_code(frame.index), columns | {"The four dearest years": "{4 dearest years:.1f}"})


@part
def brazil() -> str:
    frame = read("brazil/brazil", 3)
    neutral, averse = (frame.xs(risk, level="risk") for risk in ("neutral", "averse"))
    columns = {"Bound": "{bound:#.4g}", "Gap": "{gap at most, %:.1f}%", "Mean": "{mean:#.4g} ± {stderr:.2g}"}
    columns |= {
        "Mean, averse": "{mean averse:#.4g}",
        "Worst 5%": "{worst 5%:#.4g}",
        "Worst 5%, averse": "{worst 5% averse:#.4g}",
    }
    labels = {key: f"{key[0]}, {key[1].replace('markov', 'Markov')}" for key in neutral.index}
    return listed(neutral.join(averse.add_suffix(" averse")), "Stages and inflows", labels, columns)


@part
def demand_scenarios() -> str:
    def of(case: str) -> list[str]:
        frame, worth = read(f"demand_scenarios/{case}"), read(f"demand_scenarios/{case}-information")
        scenarios, cost = frame.drop(["mean", "tree"]), frame["wait_and_see"] / 1e3
        thermal = frame["January thermal"]
        return [
            f"{cost['mean']:.1f}",
            f"{cost[scenarios.index].min():.0f} to {cost[scenarios.index].max():.0f}",
            f"{thermal[scenarios.index].min():.0f} to {thermal[scenarios.index].max():.0f}",
            cell("{hedge:+.0f}", pd.Series({"hedge": thermal["tree"] - thermal["mean"]})),
            *(cell("{mean:.3f} ± {stderr:.3f}", worth.loc[name]) for name in ("EVPI", "VSS")),
        ]

    labels = ["cost with the scenario known, million USD", "from the lowest scenario to the highest"]
    labels += ["January's thermal GWh, likewise", "the same on the tree, less the scenarios' mean", "EVPI, %", "VSS, %"]
    # Rebennack's Tables 4-2 and 4-4.
    panama = ["156.7", "110 to 214", "258 to 340", "+16", "0.42", "0.81"]
    costa_rica = ["100.0", "71 to 158", "187 to 318", "+6", "0.92", "1.12"]
    rows = zip(labels, of("panama"), panama, of("costa-rica"), costa_rica)
    return table(["", "Panama", "Thesis", "Costa Rica", "Thesis"], rows)


@part
def emission_quota() -> str:
    # Rebennack's Table 5-4: the cost, and the percentage of paths that are fined.
    thesis = {"none": (348.4, None), "4.00": (349.3, 0), "3.80": (351.6, 10), "3.60": (359.5, 19), "3.40": (370.1, 46)}
    frame = read("emission_quota/table-5-4").join(pd.DataFrame(thesis, ["their cost", "their fined"], dtype=float).T)
    columns = {
        "Cost, million USD": "{cost:.1f}",
        "Thesis": "{their cost:.1f}",
        "Paths fined, %": "{% of paths fined:.0f}",
    }
    columns |= {"Thesis, %": "{their fined:.0f}", "Coal, GWh": "{coal GWh:,.0f}", "Bunker, GWh": "{bunker GWh:,.0f}"}
    columns |= {"USD/MWh": "{USD/MWh:.1f}", "USD/t": "{USD/t:.1f}"}
    return listed(frame, "Quota, Mt", {key: key for key in thesis}, columns)


@part
def fuel_and_load() -> str:
    labels = {"stochastic": "nothing were known"} | {
        f"{each} known": f"{each} were known" for each in ("load", "fuel", "both")
    }
    columns = {"Mean cost": "{mean:.1f}", "Extra, paired": "{extra:.1f} ± {its stderr:.1f}"}
    columns |= {"95th percentile": "{95th percentile:.0f}", "Bound": "{bound:.1f}"}
    return listed(read("fuel_and_load/costs"), "Planned as if", labels, columns)


@part
def price_taker() -> str:
    labels = as_code(["cuts", "lookahead", "myopic"]) | {"cuts, no allowance trade": "`cuts`, with no allowance market"}
    columns = {
        "Profit": "{profit:.2f}",
        "Bound": "{bound:.2f}",
        "Behind `cuts`, paired": "{behind cuts:.2f} ± {stderr:.2f}",
    }
    columns |= {"Allowances bought, kt": "{bought kt:.0f}", "Sold, kt": "{sold kt:.0f}"}
    return listed(read("price_taker/profit"), "Policy", labels, columns)


@part
def timescales() -> str:
    # Porteiro et al.'s Table III.
    paper = {"uruguay-daily": (52.25, 54.91), "uruguay-hourly": (79.33, 85.79), "uruguay-battery": (73.73, 78.58)}
    frame = read("timescales/table-3-after-100").join(pd.DataFrame(paper, ["their bound", "their cost"]).T)
    columns = {
        "Bound": "{bound:.1f}",
        "Paper": "{their bound:.2f}",
        "Simulated, 1,000 years": "{simulated:.1f} ± {stderr:.1f}",
    }
    return listed(frame, "", as_code(paper), columns | {"Paper, simulated": "{their cost:.2f}"})


@part
def timescales_foresight() -> str:
    frame = read("timescales/foresight").T.assign(paper=[79.33 - 52.25, 73.73 - 79.33])
    columns = {
        "Mean": "{mean:+.1f} ± {sem:.1f}",
        "Least and most": "{min:+.1f}, {max:+.1f}",
        "Paper, by its bounds": "{paper:+.1f}",
    }
    return listed(frame, "", {"uruguay-hourly": "hourly less daily", "uruguay-battery": "battery less hourly"}, columns)


@part
def battery_size() -> str:
    frame = read("battery_size/sweep")
    labels = {size: f"{size:,.0f}" + (", as chosen" if not error else "") for size, error in frame["its ±"].items()}
    return listed(
        frame,
        "MWh",
        labels,
        {"Cost": "{cost:,.0f}", "Over the chosen design's": "{over the chosen:+.0f} ± {its ±:.0f}"},
    )


def _against_cuts(name: str, first: str, digits: int) -> str:
    frame = read(f"brazil_plants/{name}")
    columns = {"Bound of `cuts`": "bound", "`cuts`": "cuts", "`additive`": "additive", "Its prediction": "predicted"}
    columns = {heading: f"{{{column}:,.{digits}f}}" for heading, column in columns.items()}
    columns |= {"Saving, paired": "{saving %:.1f} ± {stderr:.1f}%", "Training, s": "{cuts s:.0f} and {additive s:.0f}"}
    return listed(frame, first, {key: str(key) for key in frame.index}, columns)


@part
def plants_seeds() -> str:
    return _against_cuts("seeds", "Seed", 2)


@part
def plants_synthetic() -> str:
    return _against_cuts("synthetic", "Limit, s", 0)


def _every_class(inflow_model: str) -> str:
    frame = read(f"brazil_plants/{inflow_model}")
    columns = {"Model paths": "{model:.1f}", "Behind `cuts`": "{model behind:+.1f} ± {model stderr:.1f}"}
    columns |= {"Record": "{record:.1f}", "Behind `cuts` there": "{record behind:+.1f} ± {record stderr:.1f}"}
    return listed(frame, "", as_code(frame.index[:-2]) | {key: key for key in frame.index[-2:]}, columns)


@part
def plants_independent() -> str:
    return _every_class("independent")


@part
def plants_autoregressive() -> str:
    return _every_class("autoregressive")


@part
def plants_cluster() -> str:
    frame = read("brazil_plants/cluster")
    return listed(frame, "", {key: key for key in frame.index}, {f"`{name}`": f"{{{name}:.4f}}" for name in frame})
