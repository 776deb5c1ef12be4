"""The layout's rules, as docs/reference/architecture.md states them."""

import ast
import inspect
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

import adp
from policies.classes.table import CLASSES

ROOT = Path(__file__).parents[1]
PACKAGES = ("adp", "policies", "fitting", "markov")
# From the top down. A folder may import only those after it; folders on one line may not import each other.
LAYERS = """
adp/cli
adp
adp/report adp/rl
adp/analysis
adp/cases
adp/formats/sof adp/formats/smps adp/formats/pypsa
adp/power/analyses adp/power/sources
adp/power
adp/power/components
adp/power/thermal adp/power/water
adp/power/core
adp/training
adp/formats/saved adp/formats/tables adp/plots
adp/formats
adp/model
policies/classes
policies/tuning
policies/sddp policies/value_iteration policies/steering
policies/evaluation
policies
policies/feasibility
policies/work
policies/problem
policies/stage
policies/stage/backends
policies/stage/derivative policies/stage/backends/library
policies/stage/backends/reduced_gradient policies/stage/backends/sparse
policies/stage/backends/simplex policies/stage/backends/interior
policies/stage/subproblems
policies/stage/program
fitting markov/records
markov/graphs
markov/distributions
markov
"""
DEPTH = {folder: depth for depth, line in enumerate(LAYERS.split("\n")) for folder in line.split()}
TREES = {
    file.relative_to(ROOT): ast.parse(file.read_text("utf-8"))
    for package in PACKAGES
    for file in (ROOT / package).rglob("*.py")
}


def nodes(kinds, trees=TREES):
    return [(file, node) for file, tree in trees.items() for node in ast.walk(tree) if isinstance(node, kinds)]


def imported(node):
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else [node.module]


def folders(node):
    """Ours that an import reaches. A name taken from a package may be one of its modules."""
    paths = [Path(*name.split(".")) for name in imported(node) if name.split(".")[0] in PACKAGES]
    return [layer(path if (ROOT / path).is_dir() else path.parent) for path in paths]


def layer(folder):
    """The parts of SDDP are one layer, in folders for the reader's sake."""
    return "policies/sddp" if folder.is_relative_to("policies/sddp") else folder.as_posix()


def test_imports_run_downwards_between_folders():
    upwards = [
        f"{file} imports {folder}"
        for file, node in nodes(ast.Import | ast.ImportFrom)
        for folder in folders(node)
        if folder != layer(file.parent)
        and file.stem not in ("__main__", "_readers")
        and (DEPTH[folder] <= DEPTH[layer(file.parent)] or (file.parts[0] == "fitting" and folder != "fitting"))
    ]
    assert upwards == []


def test_only_the_command_line_imports_ours_inside_functions():
    """It does so to make --help instant, and the test above covers those imports too."""
    hidden = {
        file
        for file, function in nodes(ast.FunctionDef)
        for _, node in nodes(ast.Import | ast.ImportFrom, {file: function})
        if folders(node)
    }
    assert {file.parent.as_posix() for file in hidden} == {"adp/cli"}


def test_only_formats_touches_files():
    verbs = {
        "open",
        "read_text",
        "read_bytes",
        "write_text",
        "write_bytes",
        "mkdir",
        "unlink",
        "read_csv",
        "load",
        "savez",
    }
    touching = {
        file.as_posix()
        for file, call in nodes(ast.Call)
        if getattr(call.func, "id", "") == "open"
        or (
            getattr(call.func, "attr", "") in verbs
            and ast.unparse(call.func) not in ("o.load", "entry.load", "builder.load")
        )
    }
    # The simplex reads its own source, to name its compiled code, and the limits ask the system for its memory.
    assert {name for name in touching if not name.startswith("adp/formats/")} == {
        "policies/stage/backends/simplex/batch.py",
        "markov/limits.py",
    }


def test_public_classes_and_errors_show_under_their_public_names():
    for space in (adp, adp.power, adp.sddp, adp.value_iteration):
        classes = filter(inspect.isclass, (getattr(space, name) for name in space.__all__))
        assert {kind.__module__ for kind in classes} == {space.__name__}
    with pytest.raises(adp.InputError) as caught:
        adp.load_case("nowhere")
    assert traceback.format_exception_only(caught.value)[0].startswith("adp.InputError: ")


def test_training_saving_comparing_and_the_command_line_name_no_class():
    general = ("adp/cli/", "adp/analysis/", "adp/report/", "adp/formats/saved/", "adp/training/", "adp/comparison.py")
    named = [
        f"{file}: {node.value}"
        for file, node in nodes(ast.Constant)
        if file.as_posix().startswith(general) and node.value in CLASSES
    ]
    # A saved policy has a key that is spelt as one class is.
    assert set(named) == {"adp/formats/saved/policies.py: rule"}


def test_experiments_use_only_the_public_api():
    trees = {file: ast.parse(file.read_text("utf-8")) for file in (ROOT / "experiments").rglob("*.py")}
    names = {name for _, node in nodes(ast.Import | ast.ImportFrom, trees) for name in imported(node)}
    assert {name for name in names if name.split(".")[0] in PACKAGES} <= {"adp", "adp.sddp"}


@pytest.mark.slow
def test_importing_everything_changes_no_global_setting():
    code = "import jax; before = dict(jax.config.values); from adp import *; from adp.power import *; "
    subprocess.run([sys.executable, "-c", code + "assert before.items() <= jax.config.values.items()"], check=True)


def test_help_imports_no_numerical_library():
    code = "import sys, adp.cli; assert not {'numpy', 'jax', 'numba', 'cvxpy'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
