import sqlite3
import subprocess
import sys
from pathlib import Path
from shutil import copy

import numpy as np
import pytest
from oracles import cube, wavy
from scipy.spatial.distance import pdist

import torchdesign as td

DATA = Path(__file__).parent / "data"
SINE = td.problems.sinusoid


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a study?#%.db"


@pytest.mark.parametrize(
    "strategy",
    [td.GlobalFit(1e-6), td.RangeRule(1e-6, 1e-6), td.Contours([0.2]), td.Calibration(*SINE.field_data(0), ["u"])],
    ids=lambda strategy: type(strategy).__name__,
)
def test_neither_resuming_nor_looking_changes_a_seeded_campaign(strategy, path):
    straight = td.Campaign(SINE.space, strategy, seed=3).run(SINE, budget=12)
    td.Campaign(SINE.space, strategy, path=path, seed=3).run(SINE, budget=4)
    for budget in range(5, 13):
        resumed = td.Campaign.open(path)
        assert len(resumed.model.space) == 2 and repr(resumed)
        resumed.run(SINE, budget=budget)
    np.testing.assert_array_equal(resumed.X, straight.X)
    assert repr(resumed.strategy) == repr(strategy)


def test_ask_tell_fail_and_the_budget(path):
    campaign = td.Campaign(cube(2), path=path, seed=0)
    runs = campaign.ask(20)
    assert pdist([run.x for run in runs]).min() > 0.08
    campaign.tell(runs[1].id, 0.0)
    campaign.fail(runs[0].id, "mesh'); DROP TABLE runs; -- \udc80")
    runs[2].x[:] = 99
    reopened = td.Campaign.open(path).run(wavy, budget=22)
    assert [run.state for run in reopened.runs] == ["failed", "done", *["pending"] * 18, "done", "done"]
    assert "DROP TABLE" in reopened.runs[0].reason and campaign.runs[2].x.max() <= 1
    frame = campaign.to_dataframe()
    assert frame["y"].count() == 3 and frame["y"][1] == 0 and list(frame)[:4] == ["id", "state", "x0", "x1"]


def test_added_runs_count_toward_the_first_design():
    campaign, X = td.Campaign(cube(2), initial=8, seed=0), cube(2).sample(6, seed=0)
    campaign.add(X, wavy(X))
    assert [run.notes["rule"] for run in campaign.ask(3)] == ["first design", "first design", "imspe"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda c: c.tell(0, 2.0), "already done"),
        (lambda c: c.fail(0, "x"), "already done"),
        (lambda c: c.tell(7, 2.0), "Unknown run id 7"),
        (lambda c: c.tell(-1, 2.0), "at least 0"),
        (lambda c: c.tell(1, np.nan), r"NaN.*fail\(1"),
        (lambda c: c.tell(1, "3"), "not a number"),
        (lambda c: c.tell(1, {"other": 1.0}), "outputs of earlier runs"),
        (lambda c: c.add([[0.5, 0.5], [0.5, 7]], [1, 2]), "row 1.*outside"),
        (lambda c: c.add([[0.5, 0.5], [0.5, 0.7]], [{"y": 1}, {"z": 2}]), "outputs of earlier runs"),
        (lambda c: c.ask(20_000), "limited to 10,000"),
        (lambda c: c.run(wavy, budget=5, workers=0), "workers"),
        (lambda c: c.model, "at least 2"),
        (lambda c: td.Campaign(cube(3), path=c.path), "different space"),
        (lambda c: td.load(c.path), "Campaign.open"),
        (lambda c: td.Emulator.fit([0, 1], [0, 1]).save(c.path), "would be lost"),
    ],
)
def test_mistakes_change_nothing(path, mistake, message):
    campaign = td.Campaign(cube(2), path=path, seed=0)
    campaign.tell(campaign.ask(2)[0].id, 1.0)
    before = path.read_bytes()
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(campaign)
    assert path.read_bytes() == before and [run.state for run in campaign.runs] == ["done", "pending"]


@pytest.mark.parametrize("kind", ["text", "one byte", "other database", "newer", "truncated"])
def test_files_that_cannot_be_used_are_left_alone(path, kind):
    if kind in ("text", "one byte"):
        path.write_text("a,b\n1,2\n" if kind == "text" else "x")
    elif kind == "truncated":
        path.write_bytes((DATA / "campaign-v1.db").read_bytes()[:6000])
    else:
        if kind == "newer":
            td.Campaign(cube(2), path=path)
        with sqlite3.connect(path) as db:
            db.execute("PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE other (a)")
    before = path.read_bytes()
    for use in (lambda: td.Campaign(cube(2), path=path), lambda: td.Campaign.open(path)):
        with pytest.raises(ValueError, match="Upgrade" if kind == "newer" else "not a torchdesign campaign"):
            use()
    assert path.read_bytes() == before


def test_a_changed_tolerance_is_accepted_and_an_own_criterion_is_asked_for(path):
    stopped = td.Campaign(cube(1), td.GlobalFit(0.1), path=path, seed=0).run(wavy, budget=30)
    assert stopped.stopped and td.Campaign.open(path).stopped
    strategy = td.GlobalFit(1e-12, lambda model, space: td.acquisition.LogVariance(model))
    assert len(td.Campaign(cube(1), strategy, path=path).ask()) == 1
    with pytest.raises(ValueError, match="Pass the strategy again"):
        td.Campaign.open(path)
    assert len(td.Campaign.open(path, strategy).X) == len(stopped.X)


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_is_explained_and_changes_nothing(path):
    script = """
import os, resource, signal, sys, torchdesign as td
campaign = td.Campaign(td.Space({"a": (0, 1)}), path=sys.argv[1])
campaign.add([0.5], [1.0])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(sys.argv[1]), -1))
try:
    campaign.add([0.5] * 500, [1.0] * 500)
except OSError as error:
    print(error, len(campaign.runs))
"""
    said = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert "disk is not full" in said and said.split()[-1] == "1"
    assert td.Campaign.open(path).y.tolist() == [1.0]


def test_processes_share_one_file(path):
    script = """
import sys, torchdesign as td
campaign = td.Campaign(td.Space({"a": (0, 1), "b": (0, 1)}), path=sys.argv[1])
for _ in range(8):
    (run,) = campaign.ask()
    campaign.tell(run.id, run.x[0] * run.x[1] ** 3)
    print(run.id)
"""
    processes = [subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) for _ in range(3)]
    assert sorted(int(word) for process in processes for word in process.communicate()[0].split()) == list(range(24))
    assert pdist(td.Campaign.open(path).X).min() > 0.01


def test_version_1_campaign_opens_whole(path):
    campaign = td.Campaign.open(copy(DATA / "campaign-v1.db", path))
    assert [run.state for run in campaign.runs] == ["done"] * 12 + ["failed", "pending"]
    assert campaign.runs[12].reason == "the mesh tangled" and campaign.seed == 0
    np.testing.assert_allclose(campaign.y, SINE(campaign.X))
    np.testing.assert_allclose(campaign.strategy.field_y, SINE.field_data(0)[1])
    assert len(campaign.run(SINE, budget=16).y) == 14 and isinstance(campaign.model, td.KOH)


def test_a_script_that_adds_runs_can_be_run_again(path):
    X = cube(2).sample(6, seed=0)
    for expected in (6, 0):
        campaign = td.Campaign(cube(2), path=path, seed=0)
        assert campaign.add(X, wavy(X)) == expected
        assert len(campaign.run(wavy, budget=8).runs) == 8


def test_a_mistake_caught_inside_a_transaction_leaves_nothing():
    campaign = td.Campaign(cube(1))
    with campaign.transaction():
        campaign.add([0.1], [1.0])
        with pytest.raises(ValueError, match="outputs"):
            campaign.add([0.2, 0.3], [{"y": 1}, {"z": 2}])
    assert [run.x[0] for run in campaign.runs] == [0.1]
