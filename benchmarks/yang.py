"""Yang, Lin and Ranjan's examples 2 to 5, with their model: a constant mean and the Gaussian correlation."""

import contourpy
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import cKDTree

import torchdesign as td
from benchmarks import harness, suite

MODEL = {"kernel": "rbf", "noise": False}
METHODS = {
    "maximinLHD": None,
    # The largest variance under a fixed isotropic kernel, exp(-d^2 / 0.5), stands for tgp's D-optimal design.
    "D-optimal": td.GlobalFit(criterion="variance", lengthscales=0.5, nugget=1e-6, **MODEL),
    "EIGF": td.GlobalFit(criterion="eigf", **MODEL),
    "SMED": td.GlobalFit(criterion="smed", **MODEL),
    "MC_10": td.GlobalFit(criterion="mc", **MODEL),
    "SC_var": td.GlobalFit(criterion="sc_var", **MODEL),
}
LEVELS = [150, 300, 600]


def yang_errors(name: str, method: str, seed: int) -> list[float]:
    case = suite.load(name)
    problem, space = case.problem, case.problem.space
    X = td.designs.maximin_lhs(space, case.budget, seed)
    if METHODS[method]:
        X = td.Campaign(space, METHODS[method], initial=case.initial, seed=seed).run(problem, budget=case.budget).X
    test = td.designs.random_lhs(space, 1000 * len(space), seed + 1000)
    result = td.analysis.validate(td.Emulator.fit(X, problem(X), space, **MODEL), test, problem(test))
    return [result.rmse, result.max_error]


def contour_errors(seed: int) -> list[list[float]]:
    """The mean squared distance from each estimated contour to the true one, after each added run."""
    problem, line = td.problems.contour2, np.linspace(0, 1, 101)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)

    def contours(values, points_per_segment: int):
        tracer, share = (
            contourpy.contour_generator(line, line, values.reshape(101, 101)),
            np.linspace(0, 1, points_per_segment),
        )
        for level in LEVELS:
            yield [path[:-1] + step * np.diff(path, axis=0) for path in tracer.lines(level) for step in share]

    truths = [cKDTree(np.concatenate(pieces)) for pieces in contours(problem(grid), 2000)]
    campaign, errors = td.Campaign(problem.space, td.Contours(LEVELS, **MODEL), initial=10, seed=seed), []
    for budget in range(10, 41):
        estimates = contours(campaign.run(problem, budget=budget).model.predict_mean(grid), 1)
        errors.append(
            [
                float(np.mean(truth.query(np.concatenate(pieces))[0] ** 2)) if pieces else 1.0
                for truth, pieces in zip(truths, estimates)
            ]
        )
    return errors


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    names, seeds = (["branin"], range(2)) if flags.quick else (["branin", "product3", "poly4"], range(20))
    results = harness.run_trials(
        yang_errors, [(name, method, seed) for name in names for method in METHODS for seed in seeds], flags
    )
    medians = [
        [method, *(float(v) for name in names for v in np.median(harness.select(results, name, method), axis=0))]
        for method in METHODS
    ]
    harness.print_table(["method", *(f"{name} {measure}" for name in names for measure in ("RMSPE", "max"))], medians)
    figure, axes = plt.subplots(
        2, len(names), figsize=(4.3 * len(names), 6), layout="constrained", squeeze=False, sharex=True
    )
    for column, name in zip(axes.T, names):
        errors = np.array([harness.select(results, name, method) for method in METHODS])
        for ax, values, measure in zip(column, errors.T, ("RMSPE", "maximum error")):
            ax.boxplot(values, positions=range(len(METHODS)))
            ax.set(yscale="log", title=f"{name}: {measure}")
        column[1].set_xticks(range(len(METHODS)), METHODS, rotation=30)
    harness.save_figure(figure, "yang")

    curves = np.median(
        list(harness.run_trials(contour_errors, [(seed,) for seed in seeds[:10]], flags).values()), axis=0
    )
    harness.print_table(
        ["added runs", *(f"level {level}" for level in LEVELS)], [[n, *curves[n].tolist()] for n in (0, 5, 10, 20, 30)]
    )
    figure, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    ax.semilogy(curves, label=[f"level {level}" for level in LEVELS])
    ax.set(xlabel="added runs", ylabel="squared distance to the true contour")
    ax.legend()
    harness.save_figure(figure, "yang-contours")


if __name__ == "__main__":
    main()
