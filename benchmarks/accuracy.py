"""The defaults against the peers: error at the budget, interval coverage, and whether a stop keeps its word."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import torchdesign as td
from benchmarks import harness, peers, suite

TOLERANCES = (0.1, 0.05, 0.02)
MOST_RUNS = 120


def learning_curve(name: str, seed: int) -> dict[str, Any]:
    """One campaign with no options set: its true error after each run, and its coverage at the budget."""
    case = suite.load(name)
    campaign, errors = td.Campaign(case.problem.space, seed=seed), {}
    for budget in range(3 * len(case.problem.space) + 2, case.budget + 1):
        errors[budget] = case.error(campaign.run(case.problem, budget=budget).model.predict_mean(case.test[0]))
    return {"errors": errors, "coverage": td.analysis.validate(campaign.model, *case.test).coverage}


def stops(name: str, measure: str, workers: int, seed: int) -> dict[str, Any]:
    """One campaign that meets each tolerance in turn, with its true error after each result.

    With several workers it does what `Campaign.run` does, with results coming back in random order.
    """
    case, rng = suite.load(name), np.random.default_rng(seed)
    (X, y), campaign = case.test, td.Campaign(case.problem.space, seed=seed)
    record: dict[str, Any] = {"errors": {}, "stops": {}}
    pending: list[td.strategies.Run] = []
    for tolerance in TOLERANCES:
        campaign.strategy = td.GlobalFit(**{measure: tolerance * y.std()})
        while True:
            while len(pending) < workers and len(campaign.runs) < MOST_RUNS and not campaign.should_wait:
                if not (asked := campaign.ask()):
                    break
                pending += asked
            if not pending:
                break
            run = pending.pop(rng.integers(len(pending)))
            campaign.tell(run.id, case.problem(run.x))
            if len(campaign.y) >= 3 * len(case.problem.space) + 2:
                mean = campaign.model.predict_mean(X)
                record["errors"][len(campaign.y)] = (
                    case.error(mean) if measure == "tolerance" else np.abs(mean - y).max() / y.std()
                )
        if campaign.stopped:
            record["stops"][tolerance] = len(campaign.y)
    return record


def report_accuracy(groups: dict[str, list[str]], ours: dict[Any, Any], theirs: dict[Any, Any]) -> None:
    rows, scores, coverages = [], {}, {}
    for name in (name for names in groups.values() for name in names):
        case, records = suite.load(name), harness.select(ours, name)
        error = float(np.median([record["errors"][str(case.budget)] for record in records]))
        rivals = [
            float(np.median(found)) if (found := harness.select(theirs, name, peer)) else "" for peer in peers.PEERS
        ]
        scores[name] = error / min(rival for rival in rivals if rival)
        coverages[name] = float(np.median([record["coverage"] for record in records]))
        rows.append(
            [name, len(case.problem.space), case.budget, error, *rivals, scores[name], f"{coverages[name]:.0%}"]
        )
    harness.print_table(["simulator", "inputs", "runs", "torchdesign", *peers.PEERS, "ratio", "coverage"], rows)
    if "held out" in groups:
        groups = groups | {"development and held out": groups["development"] + groups["held out"]}
    harness.print_table(
        ["suite", "score", "worst ratio", "mean coverage", "least coverage"],
        [
            [
                title,
                harness.geometric_mean(max(scores[name], 0.1) for name in names),
                max(scores[name] for name in names),
                *(f"{summary([coverages[name] for name in names]):.1%}" for summary in (np.mean, min)),
            ]
            for title, names in groups.items()
        ],
    )


def report_stops(ours: dict[Any, Any]) -> None:
    rows = []
    for setting in dict.fromkeys(case[1:3] for case in ours):
        for tolerances in [*((t,) for t in TOLERANCES), TOLERANCES]:
            misses, spent, in_reach = [], [], []
            for name, record, t in (
                (case[0], r, t) for case, r in ours.items() if case[1:3] == setting for t in tolerances
            ):
                errors, stop = ({int(n): error for n, error in record["errors"].items()}, record["stops"].get(str(t)))
                if stop:
                    misses.append(errors[stop] / t)
                    if misses[-1] > 2 and len(tolerances) == 1:
                        print(f"Missed by {misses[-1]:.1f} times: {name}, {setting}, {t:.0%}, after {stop} runs")
                    spent.append(stop / min([n for n, error in errors.items() if error <= t], default=stop))
                if errors[max(errors)] <= t / 2:
                    in_reach.append(bool(stop))
            if misses:
                label = f"{tolerances[0]:.0%}" if len(tolerances) == 1 else "all"
                within, stopped = (f"{np.mean(np.array(misses) <= 1):.1%}", f"{sum(in_reach)} of {len(in_reach)}")
                rows.append([*setting, label, len(misses), within, max(misses), float(np.median(spent)), stopped])
    header = [
        "option",
        "workers",
        "share of sd",
        "stops",
        "within it",
        "worst error / tolerance",
        "runs / first enough",
        "stopped when in reach",
    ]
    harness.print_table(header, rows)


def plot(names: list[str], ours: dict[Any, Any], theirs: dict[Any, Any]) -> None:
    figure, axes = plt.subplots(
        -(-len(names) // 5), 5, figsize=(13, 2.1 * -(-len(names) // 5)), layout="constrained", squeeze=False
    )
    for ax, name in zip(axes.flat, names):
        budget, records = suite.load(name).budget, harness.select(ours, name)
        runs = [n for n in records[0]["errors"] if int(n) <= budget]
        ax.semilogy(
            list(map(int, runs)),
            np.median([[r["errors"][n] for n in runs] for r in records], axis=0),
            "k",
            label="torchdesign",
        )
        for index, (peer, marker) in enumerate(zip(peers.PEERS, "os^D")):
            if found := harness.select(theirs, name, peer):
                ax.plot(budget, np.median(found), marker, color=f"C{index}", label=peer)
        ax.set_title(name, fontsize=10)
        low, high = ax.get_ylim()
        if high < 20 * low:  # a log axis this short may have no labelled tick
            ax.set_yscale("linear")
        ax.tick_params(axis="y", which="minor", labelleft=False)
    for ax in axes.flat[len(names) :]:
        ax.axis("off")
    axes.flat[-1].legend(*axes.flat[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("runs"), figure.supylabel("median RMSE / sd of the output")
    harness.save_figure(figure, "accuracy")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--held-out", action="store_true", help="add the simulators that no default may be tuned on")
    flags = parser.parse_args()
    groups = {"public": ["branin"]} if flags.quick else {"public": list(suite.PUBLIC), "development": suite.DEVELOPMENT}
    groups |= {"held out": suite.HELD_OUT} if flags.held_out and not flags.quick else {}
    names, seeds = [name for names in groups.values() for name in names], 1 if flags.quick else 5
    ours = harness.run_trials(learning_curve, [(name, seed) for seed in range(seeds) for name in names], flags)
    settings = [("tolerance", 1, 2), ("tolerance", 8, 2), ("max_error", 1, 1)]
    stopping = [
        (name, measure, workers, seed)
        for measure, workers, count in settings
        for seed in range(10, 10 + min(count, seeds))
        for name in names
    ]
    rivals = [case for case in peers.peer_cases(names, seeds) if not (flags.quick and case[1] == "botorch_nipv")]
    theirs = harness.run_trials(peers.peer_error, rivals, flags)
    report_accuracy(groups, ours, theirs)
    plot(names, ours, theirs)
    report_stops(harness.run_trials(stops, stopping, flags))


if __name__ == "__main__":
    main()
