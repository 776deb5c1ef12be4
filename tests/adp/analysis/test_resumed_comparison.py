"""A comparison keeps what it has finished, and never takes a part that was made for something else."""

import dataclasses
import shutil
from pathlib import Path

import known
import numpy as np
import pytest

import adp
from adp import comparison

SAMPLES = Path(__file__).parents[2] / "samples"
OPTIONS = {"cuts": {"iterations": 10, "gap_paths": 0}}


@pytest.fixture
def calls(monkeypatch):
    made = []

    def counted(name, function):
        return lambda *given, **named: made.append(name) or function(*given, **named)

    for name in ("train", "simulate", "foresight"):
        monkeypatch.setattr(comparison, name, counted(name, getattr(comparison, name)))
    return made


def compared(folder, problem=None, **changes):
    arguments = {"paths": 12, "options": OPTIONS, "record": True, "folder": folder} | changes
    return adp.compare(problem or known.three_stage_hydro(), ["myopic", "cuts"], **arguments)


def test_a_stopped_run_goes_on_and_a_finished_one_does_nothing(tmp_path, calls, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(comparison, "foresight", interrupted)
        compared(tmp_path)
    calls.clear()
    first, second = compared(tmp_path), compared(tmp_path)
    assert calls == ["foresight"] and first.to_frame().equals(second.to_frame())
    assert second.simulations["cuts"].to_frame().equals(compared(None).simulations["cuts"].to_frame())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"paths": 13}, ["simulate", "simulate", "foresight"]),
        ({"record": False}, ["simulate", "simulate"]),
        ({"options": {"cuts": {"iterations": 1, "gap_paths": 0}}}, ["train", "simulate"]),
        ({"problem": known.costly_spill(3)}, ["train", "train", "simulate", "simulate", "foresight"]),
    ],
)
def test_only_what_a_change_affects_is_done_again(tmp_path, calls, changes, expected):
    compared(tmp_path)
    calls.clear()
    compared(tmp_path, **changes)
    assert calls == expected


def test_saved_policies_enter_by_their_files():
    found = adp.compare(known.three_stage_hydro(), [SAMPLES / "cuts-v1.adp", str(SAMPLES / "additive-v3.adp")], 30)
    assert found.to_frame()["mean"].to_dict().keys() == {"cuts-v1", "additive-v3"}
    every_path = adp.simulate(found.policies["additive-v3"], found.problem.graph.all_paths())
    assert every_path.estimate.mean == pytest.approx(adp.deterministic_equivalent(found.problem), rel=0.01)
    with pytest.raises(adp.InputError):
        adp.compare(known.costly_spill(3), [SAMPLES / "cuts-v1.adp"], 30)


def test_the_parts_of_version_1_are_taken_up(tmp_path, calls):
    found = compared(shutil.copytree(SAMPLES / "comparison-v1", tmp_path / "kept"))
    assert calls == [] and found.to_frame()["mean"].equals(compared(None).to_frame()["mean"])


def test_a_damaged_part_is_named(tmp_path):
    compared(tmp_path)
    (file := next(tmp_path.glob("foresight-*"))).write_bytes(b"half a file")
    with pytest.raises(adp.InputError, match=file.name):
        compared(tmp_path)


def test_foresight_on_a_few_lucky_paths_is_not_the_best_bound():
    found = compared(None, paths=100)
    lucky = np.where(np.arange(100) < 2, found.simulations["myopic"].totals, np.nan)
    assert dataclasses.replace(found, foresight_totals=lucky).to_dict()["best_bound"]["source"] == "cuts"
