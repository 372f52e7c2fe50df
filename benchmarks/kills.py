"""Kill a parallel campaign's driver at random moments, and count the runs lost or repeated."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

import torchdesign as td
from benchmarks import harness

DRIVER = """
import sys, time, torchdesign as td
calls = sys.argv[1] + "/calls"
def simulator(x):
    with open(calls, "a") as log:
        log.write(f"{x.tolist()}\\n")
    time.sleep(0.2 * x[0])
    return x[0] * x[1]
campaign = td.Campaign(td.Space({"a": (0, 1), "b": (0, 1)}), path=sys.argv[1] + "/study.db", seed=0)
print(flush=True)
campaign.run(simulator, budget=int(sys.argv[2]), workers=3)
"""


def survive_kills(folder: Path, kills: int) -> dict[str, int]:
    rng, calls = np.random.default_rng(0), folder / "calls"
    calls.touch()
    committed: dict[str, str] = {}
    lost = repeated = seen = 0
    for kill in range(kills + 1):
        budget = 10_000 if kill < kills else len(td.Campaign.open(folder / "study.db").runs) + 3
        with subprocess.Popen(
            [sys.executable, "-c", DRIVER, os.fspath(folder), str(budget)], stdout=subprocess.PIPE
        ) as driver:
            driver.stdout.readline()
            if kill < kills:
                time.sleep(rng.uniform(0, 1.2))
                driver.kill()
        started = calls.read_text().splitlines()
        repeated, seen = repeated + sum(x in committed for x in started[seen:]), len(started)
        with closing(sqlite3.connect(folder / "study.db")) as db:
            now = dict(db.execute("SELECT x, y FROM runs WHERE state = 'done'"))
        lost, committed = lost + len(committed.items() - now.items()), now
    campaign = td.Campaign.open(folder / "study.db")
    lost += len(set(started) - committed.keys())
    return {"kills": kills, "lost": lost, "repeated": repeated, "unfinished": len(campaign.runs) - len(campaign.y)}


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        counts = survive_kills(Path(folder), 2 if flags.quick else 50)
        counts["runs"] = len(td.Campaign.open(Path(folder, "study.db")).runs)
    harness.print_table(list(counts), [list(counts.values())])


if __name__ == "__main__":
    main()
