"""The command line. Each command imports what it needs only when it runs, so that `--help` is instant."""

import atexit
import gc

import typer

from adp.cli import cases, compare, decide, fit_inflows, simulate, sweep, train, water_values
from adp.cli.terminal import guarded

app = typer.Typer(
    help="Train and compare policies for reservoirs and energy storage. Start with: adp compare",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(compare.compare, train.train, simulate.simulate, decide.decide, water_values.water_values, sweep.sweep),
    *(cases.cases, cases.init, cases.check, cases.export, fit_inflows.fit_inflows),
):
    app.command()(guarded(command))


def main() -> None:
    # The libraries define a million objects that live to the end, and searching them for garbage takes seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="adp")
