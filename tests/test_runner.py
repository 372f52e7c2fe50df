import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
from oracles import cube

import torchdesign as td
from benchmarks.kills import survive_kills


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_every_kind_of_failure_is_recorded_and_harms_no_other_run(tmp_path):
    def simulator(x):
        kind = int(x[0] * 8)
        if kind == 1:
            raise KeyError("no such mesh")
        if kind == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        if kind == 3:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"], start_new_session=True)
            (tmp_path / "child").write_text(str(child.pid))
            child.wait()
        if kind == 6:
            sys.exit(3)
        print("chatter on stdout")
        return {4: None, 5: float("nan")}.get(kind, x[0])

    campaign = td.Campaign(cube(1), initial=8, seed=0).run(simulator, budget=8, workers=8, timeout=3)
    runs = sorted(campaign.runs, key=lambda run: run.x[0])
    for run, word in zip(runs[1:7], ["no such mesh", "signal 9", "timed out", "None", "NaN", "SystemExit"]):
        assert run.state == "failed" and word in run.reason
    np.testing.assert_array_equal(campaign.y, campaign.X[:, 0])
    assert len(campaign.y) == 2 and not alive(int((tmp_path / "child").read_text()))


@pytest.mark.parametrize("workers", [1, 2])
def test_retries(tmp_path, workers):
    def flaky(x):
        if not (mark := tmp_path / str(x[0])).exists():
            mark.touch()
            raise RuntimeError("first try")
        return x[0]

    campaign = td.Campaign(cube(1), seed=0).run(flaky, budget=4, workers=workers, retries=1)
    assert [(run.state, run.attempts) for run in campaign.runs] == [("done", 2)] * 4


def test_stops_when_the_first_runs_all_fail_and_goes_on_once_mended():
    campaign = td.Campaign(cube(2), seed=0)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        campaign.run(lambda x: 1 / 0, budget=100)
    assert len(campaign.runs) == 5
    assert len(campaign.run(lambda x: x[0], budget=15).y) == 10


def test_a_worker_is_refilled_while_another_is_still_busy():
    calls, release = [], threading.Event()

    def simulator(x):
        calls.append(x)
        if x is calls[0]:
            assert release.wait(60)
        elif len(calls) == 10:
            release.set()
        return x[0]

    with ThreadPoolExecutor(2) as pool:
        assert len(td.Campaign(cube(2), seed=0).run(simulator, budget=10, workers=2, executor=pool).y) == 10


def test_a_failed_proposal_loses_no_run_in_flight():
    def broken(model, space):
        raise ArithmeticError("my criterion")

    campaign = td.Campaign(cube(1), td.GlobalFit(criterion=broken), seed=0)
    with ThreadPoolExecutor(3) as pool, pytest.raises(ArithmeticError):
        campaign.run(lambda x: time.sleep(x[0] / 3) or x[0], budget=20, workers=3, executor=pool)
    assert {run.state for run in campaign.runs} == {"done"}


def test_lambdas_on_a_process_pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        campaign = td.Campaign(cube(1), seed=0).run(lambda x: 2 * x[0], budget=4, workers=2, executor=pool)
    np.testing.assert_array_equal(campaign.y, [2 * run.x[0] for run in campaign.runs])


def test_dask_with_a_worker_killed_in_mid_run(tmp_path):
    from distributed import Client, LocalCluster

    def simulator(x):
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return x[0]
        os.kill(os.getpid(), signal.SIGKILL)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        campaign = td.Campaign(cube(2), seed=0).run(simulator, budget=10, workers=2, executor=client.get_executor())
    assert (tmp_path / "killed").exists() and len(campaign.y) == 10


DRIVER = """
import os, pathlib, signal, sys, time, torchdesign as td
signal.signal(signal.SIGINT, signal.default_int_handler)
folder = pathlib.Path(sys.argv[1])
def simulator(x):
    if x[0] > 0.5:
        (folder / f"{os.getpid()}.pid").touch()
        time.sleep(99)
    return x[0]
td.Campaign(td.Space({"x0": (0, 1)}), initial=4, path=folder / "study.db", seed=0).run(simulator, budget=4, workers=3)
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_ended_driver_keeps_results_and_leaves_no_process(tmp_path, how):
    driver = subprocess.Popen([sys.executable, "-c", DRIVER, tmp_path], stderr=subprocess.DEVNULL)
    wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    campaign = td.Campaign.open(tmp_path / "study.db")
    wait_for(lambda: len(campaign.y) == 2)
    with pytest.raises(ValueError, match="in use"):
        campaign.run(pytest.fail, budget=4)
    driver.send_signal(how)
    driver.wait(20)
    wait_for(lambda: not any(alive(int(file.stem)) for file in tmp_path.glob("*.pid")), 10)
    again = []
    campaign.run(lambda x: again.append(x[0]) or x[0], budget=4)
    assert len(campaign.y) == 4 and len(again) == 2 and min(again) > 0.5


def test_random_kills_lose_and_repeat_nothing(tmp_path):
    assert survive_kills(tmp_path, kills=3) == {"kills": 3, "lost": 0, "repeated": 0, "unfinished": 0}


@pytest.mark.parametrize("added", [True, False])
def test_results_with_other_outputs_stop_the_campaign_and_keep_their_values(added):
    campaign, results = td.Campaign(cube(2), seed=0), iter([1.0, *[{"lift": 7.5}] * 50])
    if added:
        campaign.add([0.5, 0.5], [next(results)])
    with pytest.raises(RuntimeError, match="outputs of earlier runs"):
        campaign.run(lambda x: next(results), budget=50)
    assert len(campaign.runs) == 6 and "7.5" in campaign.runs[-1].reason


def test_no_more_runs_start_than_the_tolerance_needs():
    # A plane is known from the first design, so all that is lacking is the four runs that test it.
    campaign = td.Campaign(cube(2), td.GlobalFit(tolerance=0.05), seed=0)
    X = td.designs.maximin_lhs(campaign.space, 12, seed=0)
    campaign.add(X, X.sum(axis=1))
    with ThreadPoolExecutor(16) as pool:
        campaign.run(lambda x: x.sum(), budget=60, workers=16, executor=pool)
    assert campaign.stopped and len(campaign.runs) == 16
