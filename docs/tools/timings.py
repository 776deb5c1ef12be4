"""The manual's speeds, from the tables that the benchmarks record in experiments/recorded/benchmarks."""

from collections.abc import Callable

import pandas as pd
from figures import read
from tables import table

# The benchmarks that set one piece of work against a peer's, on one core.
_PEERS = ("simplex", "quadratic", "gradient", "cones", "foresight")


def _rows(name: str) -> pd.DataFrame:
    return read(f"benchmarks/{name}").reset_index()


def _short(value: float) -> str:
    """Two significant digits, since a time moves by more than a third digit between runs."""
    return "" if pd.isna(value) else f"{float(f'{value:.2g}'):,g}"


def _ratio(name: str, peer: str) -> str:
    rows = _rows(name)
    return _short(rows.loc[rows["peer"].str.startswith(peer), "ratio"].item())


def peers(names: tuple[str, ...] = _PEERS) -> str:
    cells = []
    for name in names:
        for _, row in _rows(name).iterrows():
            ours, theirs = (f"{_short(row[side])} {row['unit']}" for side in ("ours", "theirs"))
            ratio, difference = f"{_short(row['ratio'])}×", f"{row['answers differ by']:.0e}"
            cells.append([f"`{name}`", row["work"], row["peer"], ours, theirs, ratio, difference])
    return table(["`--only`", "Work", "Peer", "Ours", "Theirs", "Ratio", "Differ by"], cells)


def _gaps() -> pd.DataFrame:
    """The gap and the time, with a row for each case and a column for each number of iterations."""
    rows = _rows("gaps")
    rows["text"] = [f"{_short(gap)}% in {_short(seconds)} s" for gap, seconds in zip(rows["gap %"], rows["seconds"])]
    return rows.pivot(index="work", columns="iterations", values="text").loc[rows["work"].unique()]


def gaps() -> str:
    return table(["The gap after", "400 iterations", "800", "2,000"], _gaps()[[400, 800, 2000]].itertuples())


def self_check() -> str:
    cells = [
        [row["work"], f"{_short(row['compiling ms'])} ms", f"{row['ratio']:.1%}"]
        for _, row in _rows("self-check").iterrows()
    ]
    return table(["Problem", "Compiling", "The check adds"], cells)


def growth() -> str:
    cells = []
    for _, row in _rows("growth").iterrows():
        training = [f"{_short(row['train s'])} s", f"{_short(row['µs a solve'])} µs", row["fallbacks"]]
        simulation = [f"{row['paths']:,}", f"{_short(row['simulate s'])} s"]
        cells.append([row["work"], *training, *simulation, f"{row['peak GB']:.2f} GB"])
    return table(["", "Training", "A solve", "Fallbacks", "Paths", "Simulation", "Peak memory"], cells)


def start_up() -> str:
    def cost(row: pd.Series) -> str:
        return f"{_short(row['s'])} s" + ("" if pd.isna(row["peak GB"]) else f" and {row['peak GB']:.2f} GB")

    rows = read("benchmarks/start-up")
    cells = [
        [f"`{command}`", *(cost(rows.loc[f"{command}, {state}"]) for state in ("cold", "warm"))]
        for command in ("adp --help", "adp compare")
    ]
    return table(["", "Cold", "Warm"], cells)


def plain(name: str, first_heading: str = "") -> str:
    """A benchmark's table as it was recorded."""
    rows = _rows(name).drop(columns="cores")
    cells = [[cell if isinstance(cell, str) else _short(cell) for cell in row] for row in rows.itertuples(index=False)]
    return table([first_heading, *(heading[0].upper() + heading[1:] for heading in rows.columns[1:])], cells)


def smps() -> str:
    cells = []
    for _, row in _rows("smps").iterrows():
        is_solved = not pd.isna(row["extensive off by"])
        extensive = f"{_short(row['extensive s'])} s" if is_solved else f"over {row['extensive s']:.0f} s"
        asked = "" if row["integer"] else f"{row['asked: off by']:.0e} in {_short(row['asked: s'])} s"
        size = [row["work"], row["stages"], f"{row['scenarios']:,}", f"{row['bound']:,.6g}"]
        ours = [f"{row['bound off by']:.0e}", f"{max(row['gap'], 0):.4%}", f"{_short(row['s'])} s"]
        cells.append([*size, *ours, extensive, asked])
    headings = ["Instance", "Stages", "Scenarios", "Bound", "Off by", "Gap", "Time", "Extensive form", "Asked for 1e-5"]
    return table(headings, cells)


PARTS: dict[str, Callable[[], str]] = {
    "peers": peers,
    "gaps": gaps,
    "self-check": self_check,
    "growth": growth,
    "set-up": lambda: plain("set-up"),
    "feasibility": lambda: plain("feasibility"),
    "smps": smps,
    "national": lambda: peers(("national",)),
    "hand-over": lambda: plain("hand-over"),
    "start-up": start_up,
    "new-zealand-gap": lambda: _gaps().loc["New Zealand", 2000],
    "over-clarabel": lambda: _ratio("quadratic", "CVXPY"),
    "over-cvxpylayers": lambda: _ratio("gradient", "cvxpylayers"),
}
