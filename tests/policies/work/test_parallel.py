import os
import signal
import threading
import time

import known
import numpy as np
import pytest
from random_stages import RandomStage

import adp
from adp.analysis import sweep

RESULTS = ["mean", "stderr", "bound", "stage_solves"]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["simplex", "sparse", "highs"])
def test_cuts_do_not_depend_on_the_number_of_threads(monkeypatch, backend):
    problem, found = RandomStage(3, n_rows=12, n_columns=20, n_cases=150).problem, []
    for threads in "13":
        monkeypatch.setenv("ADP_THREADS", threads)
        policy = adp.train(problem, iterations=4, forward_paths=2, backend=backend, gap_paths=0)
        found.append(np.append(adp.simulate(policy, 600).totals, policy.values.slopes))
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_the_pieces_of_a_backward_pass_do_not_see_each_others_cuts(monkeypatch):
    problem, found = adp.load_case("uruguay-merit"), []
    for threads, pieces in [("1", 3), ("3", 3), ("3", 1)]:
        monkeypatch.setenv("ADP_THREADS", threads)
        found.append(adp.train(problem, iterations=60, backward_pieces=pieces, gap_paths=0).values.intercepts)
    assert np.array_equal(found[0], found[1]) and not np.array_equal(found[0], found[2])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["simplex", "interior"])
def test_a_quadratic_gives_the_same_on_any_number_of_threads(monkeypatch, backend):
    problem, found = RandomStage(3, n_rows=12, n_columns=20, n_cases=4).problem, []
    assert problem.program.n_rows > 24
    for threads in "14":
        monkeypatch.setenv("ADP_THREADS", threads)
        found.append(adp.simulate(adp.train(problem, "quadratic", grid=4, backend=backend), 300).totals)
    np.testing.assert_array_equal(*found)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as connection,
    ):
        yield connection


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["simplex", "highs"])
def test_a_backward_pass_on_workers_equals_the_local_one(client, backend):
    problem = known.hydro_valley(True, True)
    local, remote = (
        adp.train(problem, iterations=6, backend=backend, client=connection) for connection in (None, client)
    )
    np.testing.assert_array_equal(local.values.intercepts, remote.values.intercepts)
    assert adp.estimate_cost(local, 4100) == adp.estimate_cost(local, 4100, client=client.scheduler.address)


@pytest.mark.slow
def test_a_comparison_on_workers_equals_the_local_one(client):
    problem, options = known.hydro_valley(True, True), {"cuts": {"iterations": 8}, "additive": {"iterations": 2}}
    local, remote = (adp.compare(problem, list(options), 20, options=options, client=each) for each in (None, client))
    assert local.to_frame()["mean"].equals(remote.to_frame()["mean"])


@pytest.mark.slow
def test_workers_borrow_as_threads_do(client):
    problem = adp.load_case("uruguay-merit")
    local, remote = (adp.train(problem, iterations=70, gap_paths=0, client=connection) for connection in (None, client))
    np.testing.assert_array_equal(local.values.intercepts, remote.values.intercepts)


@pytest.mark.slow
def test_a_sweep_survives_a_killed_worker_and_is_not_redone(client, tmp_path, monkeypatch):
    problem, victim = known.costly_spill(20), next(iter(client.run(os.getpid).values()))
    options = {"seeds": range(12), "options": {"cuts": {"iterations": 60, "gap_paths": 0}}}
    finished = []

    def kill_after_the_first_part():
        for _ in range(12_000):
            if count := len(list(tmp_path.glob("*.json"))):
                os.kill(victim, signal.SIGKILL)
                return finished.append(count)
            time.sleep(0.01)

    (killer := threading.Thread(target=kill_after_the_first_part)).start()
    remote = adp.sweep(problem, folder=tmp_path, client=client, **options)
    killer.join()
    assert finished[0] < 12 and remote[RESULTS].equals(adp.sweep(problem, **options)[RESULTS])
    next(tmp_path.glob("*.json")).unlink()
    trained = []
    monkeypatch.setattr(sweep, "train", lambda *given, **named: trained.append(1) or adp.train(*given, **named))
    assert adp.sweep(problem, folder=tmp_path, **options)[RESULTS].equals(remote[RESULTS]) and len(trained) == 1
