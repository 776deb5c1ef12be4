import ast
import subprocess
import sys
from pathlib import Path

import jax
import known
import pytest

import adp

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "markov": set(),
    "fitting": set(),
    "policies": {"fitting", "markov"},
    "adp": {"policies", "fitting", "markov"},
}


def imports(folder):
    for file in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from [node.module] if isinstance(node, ast.ImportFrom) else (own.name for own in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_downwards(package):
    assert {name.split(".")[0] for name in imports(package)} & MAY_IMPORT.keys() == MAY_IMPORT[package] | {package}


def test_experiments_use_only_the_public_api():
    assert {name for name in imports("experiments") if name.split(".")[0] in MAY_IMPORT} == {"adp"}


def test_importing_everything_changes_no_global_setting():
    code = "import jax; before = dict(jax.config.values); from adp import *; from adp.power import *; "
    subprocess.run([sys.executable, "-c", code + "assert before.items() <= jax.config.values.items()"], check=True)


def test_a_default_comparison_makes_jax_compile_nothing_at_any_size():
    compiled = []

    def count(event, seconds, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def work(seed, n_paths):
        adp.compare(
            known.costly_spill(3 + 3 * seed), paths=n_paths, seed=seed, options={"cuts": {"iterations": 9 + 40 * seed}}
        )

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        work(0, 10)
        assert not compiled
        work(1, 700)
        assert not compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
