"""The class of docs/adding-a-class.md, added as that page says and with no other edit."""

import ast
import json
import re
from pathlib import Path

import known
import numpy as np
from typer.testing import CliRunner

import adp
import policies.classes
from adp.cli import app
from policies.classes.table import CLASSES

PAGE = Path(__file__).parents[3] / "docs" / "adding-a-class.md"


def test_one_file_and_one_line_make_a_class(tmp_path, monkeypatch):
    source, line = re.findall(r"```py\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    (tmp_path / "fixed_price.py").write_text(source, "utf-8")
    monkeypatch.setattr(policies.classes, "__path__", [*policies.classes.__path__, str(tmp_path)])
    monkeypatch.setitem(CLASSES, *ast.literal_eval("{" + line + "}").popitem())
    problem = known.three_stage_hydro()
    adp.train(problem, "fixed_price", prices=[120]).save(tmp_path / "policy.adp")
    # Water at 120 is kept while thermal power costs 50 and 100, and covers the last stage's demand.
    dry = problem.graph.replay({"inflow": [[0, 0, 0]]})
    np.testing.assert_allclose(
        adp.simulate(adp.load_policy(tmp_path / "policy.adp"), dry).objectives, [[7500, 15000, 0]]
    )
    adp.write_sof(problem, case := tmp_path / "lake.sof.json")
    command = f"compare {case} --policies myopic,fixed_price --option prices=[75] --time-limit 9 --paths 50 --json"
    found = json.loads(CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout)["policies"]
    expected = adp.simulate(adp.train(problem, "fixed_price", prices=[75]), 50).estimate.mean
    assert np.isclose(found["fixed_price"]["mean"], expected) and expected != found["myopic"]["mean"]
