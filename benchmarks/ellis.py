"""The layout of Ellis et al.'s table 2, on a stand-in for their simulator, with their model and thresholds."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np

import torchdesign as td
from benchmarks import harness

MODEL = {"kernel": "rbf", "noise": False}
BUDGET = 100


@cache
def stand_in(inputs: int, sharp: bool):
    problem = td.problems.screening(inputs, sharp)
    X = np.r_[problem.space.vertices(), td.designs.sobol(problem.space, 4096, seed=0)]
    return problem, X, problem(X)


def row(model: td.Emulator, X, y) -> list[float]:
    errors = model.predict_mean(X) - y
    return [len(model.y), float(np.abs(errors).max()), float(np.sqrt(np.mean(errors**2)))]


def range_rule(sharp: bool, inputs: int, t_resample: float, seed: int) -> list[list[float]]:
    """Runs, MAX and RMSE at the stop for 1 to 5 consecutive results; each stop is on the way to the next."""
    problem, X, y = stand_in(inputs, sharp)
    campaign, rows = td.Campaign(problem.space, seed=seed), []
    for consecutive in range(1, 6):
        campaign.strategy = td.RangeRule(t_resample, 0.5, consecutive, **MODEL)
        rows.append([*row(campaign.run(problem, budget=BUDGET).model, X, y), bool(campaign.stopped)])
    return rows


def latin_hypercubes(sharp: bool, inputs: int, seed: int) -> list[list[float]]:
    """The same first design, then hypercubes of 5. Sorting a point's inputs maps the cube evenly onto the polytope."""
    problem, X, y = stand_in(inputs, sharp)
    rng, box = np.random.default_rng(seed), td.Space(dict.fromkeys(problem.space.names, (0.5, 6)))
    runs, rows = (td.Campaign(problem.space, td.RangeRule(1, 1), seed=seed).run(problem, budget=3 * inputs).X, [])
    while len(runs) < BUDGET + 5:
        rows.append(row(td.Emulator.fit(runs, problem(runs), problem.space, **MODEL), X, y))
        runs = np.r_[runs, np.sort(td.designs.random_lhs(box, 5, rng), axis=1)]
    return rows


def summary(rows) -> list[str]:
    runs, *errors = np.array(rows).T[:3]
    count = f"{runs.min():.0f}" + f"-{runs.max():.0f}" * bool(np.ptp(runs))
    return [
        count,
        *(
            f"{np.median(e):.2f} [{e.min():.2f}, {e.max():.2f}]"
            if e.max() < 100
            else f"{np.median(e):.2f} [{e.min():.2f}, >100]"
            for e in errors
        ),
    ]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    sizes, seeds = ([2], range(1)) if flags.quick else ([1, 2, 3, 4], range(10))
    settings = [(sharp, inputs) for sharp in (False, True) for inputs in sizes]
    ours = harness.run_trials(
        range_rule, [(*s, t, seed) for s in settings for t in (0.5, 0.2) for seed in seeds], flags
    )
    theirs = harness.run_trials(latin_hypercubes, [(*s, seed) for s in settings for seed in seeds], flags)

    def both(results, *prefix, at: int) -> list[str]:
        return [
            cell
            for sharp in (False, True)
            for cell in summary([r[at] for r in harness.select(results, sharp, sizes[-1], *prefix)])
        ]

    rows = [["first design", *both(theirs, at=0)]]
    rows += [[f"T = {t}, {k + 1} running", *both(ours, t, at=k)] for t in (0.5, 0.2) for k in range(5)]
    rows += [
        [f"LHS, {label}", *both(theirs, at=at)] for label, at in (("+5", 1), ("+10", 2), ("+50", 10), ("last", -1))
    ]
    harness.print_table(
        [f"{sizes[-1]} inputs", *(f"{s}: {c}" for s in ("smooth", "sharp") for c in ("runs", "MAX", "RMSE"))], rows
    )

    rows = []
    figure, axes = plt.subplots(2, len(sizes), figsize=(3.2 * len(sizes), 5.4), layout="constrained", squeeze=False)
    for ax, setting in zip(axes.flat, settings):
        stops, curve = (
            np.array(harness.select(ours, *setting, 0.5))[:, -1],
            np.median(harness.select(theirs, *setting), axis=0),
        )
        runs, *errors = np.median(stops[:, :3], axis=0).tolist()
        rivals = [float(np.exp(np.interp(runs, curve[:, 0], np.log(curve[:, k])))) for k in (1, 2)]
        title = f"{'sharp' if setting[0] else 'smooth'}, {setting[1]}"
        rows.append([title, f"{stops[:, 3].sum():.0f} of {len(stops)}", runs, *errors, *rivals])
        ax.semilogy(curve[:, 0], curve[:, 1], color="grey", label="Latin hypercubes")
        ax.plot(stops[:, 0], stops[:, 1], "o", label="RangeRule, at its stop")
        ax.set(title=f"{title} inputs", xlabel="runs", ylabel="MAX")
    axes.flat[0].legend()
    harness.print_table(["setting, inputs", "stopped", "runs", "MAX", "RMSE", "LHS MAX", "LHS RMSE"], rows)
    harness.save_figure(figure, "ellis")


if __name__ == "__main__":
    main()
