"""What parallel runs cost: idle workers, the error of batches, and runs wasted where the simulator fails."""

import time

import numpy as np

import torchdesign as td
from benchmarks import harness, suite

FAILING = {
    "a quarter of one input": lambda U: U[0] > 0.75,
    "a quadrant": lambda U: min(U[:2]) > 0.5,
    "a corner, cut diagonally": lambda U: U[0] + U[1] < 0.5**0.5,
    "a disc in the middle": lambda U: np.sum((U[:2] - 0.5) ** 2) < 0.25 / np.pi,
}


def busy_share(budget: int) -> float:
    """Measured inside the simulator, from the call of `run` until the last run starts."""

    def sleeper(x):
        start = time.time()
        time.sleep(2 + 4 * (x.sum() * 1e3 % 1))
        return {"y": np.sin(5 * x).sum() + x[0] * x[1], "start": start, "end": time.time()}

    campaign, begin = (
        td.Campaign(td.Space(dict.fromkeys("abcd", (0, 1))), td.GlobalFit({"y": 1e-12}), seed=0),
        time.time(),
    )
    times = campaign.run(sleeper, budget=budget, workers=8).y
    last = times["start"].max()
    return float((np.minimum(times["end"], last) - times["start"]).sum() / (8 * (last - begin)))


def batch_error(name: str, size: int, seed: int) -> float:
    case = suite.load(name)
    campaign = td.Campaign(case.problem.space, seed=seed)
    while runs := campaign.ask(min(size, case.budget - len(campaign.runs))):
        for run in runs:
            campaign.tell(run.id, case.problem(run.x))
    return case.error(campaign.model.predict_mean(case.test[0]))


def failed_share(region: str, name: str, seed: int) -> float:
    case = suite.load(name)
    space, fails = case.problem.space, FAILING[region]
    campaign = td.Campaign(space, seed=seed).run(
        lambda x: None if fails(space.to_unit(x)) else case.problem(x), budget=60
    )
    return float(np.mean([run.state == "failed" for run in campaign.runs if run.notes["rule"] != "first design"]))


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    names, seeds = (["branin"], [0]) if flags.quick else (list(suite.PUBLIC), range(5))
    errors = harness.run_trials(
        batch_error, [(name, size, seed) for name in names for size in (1, 8) for seed in seeds], flags
    )
    rows = [[name, *(float(np.median(harness.select(errors, name, size))) for size in (1, 8))] for name in names]
    rows = [[*row, row[2] / row[1]] for row in rows]
    rows.append(["geometric mean", "", "", harness.geometric_mean(row[3] for row in rows)])
    harness.print_table(["simulator", "one at a time", "batches of 8", "ratio"], rows)

    names = ["franke"] if flags.quick else ["franke", "poly4"]
    shares = harness.run_trials(
        failed_share, [(region, name, seed) for region in FAILING for name in names for seed in seeds[:3]], flags
    )
    rows = [[region, *(f"{np.mean(harness.select(shares, region, name)):.0%}" for name in names)] for region in FAILING]
    harness.print_table(["where it fails", *names], rows)
    print(f"8 workers were busy for {busy_share(16 if flags.quick else 96):.1%} of the time.")


if __name__ == "__main__":
    main()
