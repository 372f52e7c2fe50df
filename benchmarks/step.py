"""The time of one step (a refit and one proposal) beside hetGPy and stock BoTorch, averaged over ten in a row.

Every tool starts cold from the same runs, so our first step includes the full choice of model.
"""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import torchdesign as td
from benchmarks import harness, peers
from torchdesign.space.arrays import Array

SIZES = [(30, 2), (100, 5), (300, 8)]


def simulator(U: Array) -> Array:
    """Smooth, with interactions and inputs of unequal weight, for any number of inputs."""
    weights = 1 / np.arange(1, U.shape[-1] + 1)
    return np.sin(5 * U) @ weights + np.exp(-2 * U @ weights) + U[..., 0] * U[..., -1] ** 2


def cube(d: int) -> td.Space:
    return td.Space({f"x{j}": (0, 1) for j in range(d)})


def campaign_with(n: int, d: int) -> td.Campaign:
    campaign, U = td.Campaign(cube(d), seed=0), td.designs.sobol(cube(d), n, seed=0)
    campaign.add(U, simulator(U))
    return campaign


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def our_step(n: int, d: int, steps: int) -> float:
    campaign = campaign_with(n, d)
    return seconds(lambda: campaign.run(simulator, budget=n + steps)) / steps


def _timed_proposal(step: Callable[..., Array], U: Array, seed: int) -> tuple[Array, float]:
    with peers.quiet():
        step(U[:10, :2], simulator(U[:10, :2]), 0)  # a new process is slow at first
        start = time.perf_counter()
        return step(U, simulator(U), seed).clip(0, 1), time.perf_counter() - start


def peer_step(step: Callable[..., Array], n: int, d: int, steps: int) -> float:
    """Each step has a process of its own, since BoTorch keeps gigabytes from every search at 300 runs."""
    U, total = td.designs.sobol(cube(d), n, seed=0), 0.0
    for seed in range(steps):
        with ProcessPoolExecutor(1, get_context("fork")) as process:
            proposal, spent = process.submit(_timed_proposal, step, U, seed).result()
        U, total = np.r_[U, [proposal]], total + spent
    return total / steps


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    steps, rows = 2 if flags.quick else 10, []
    our_step(10, 2, 2)  # load everything first
    for n, d in SIZES[: 1 if flags.quick else None]:
        ours, hetgpy = our_step(n, d, steps), peer_step(peers.step_hetgpy, n, d, steps)
        botorch = peer_step(peers.step_botorch, n, d, steps)
        rows.append([f"{n}, {d}", ours, hetgpy, botorch, hetgpy / ours, botorch / ours])
    header = ["runs, inputs", "torchdesign, s", "hetGPy, s", "BoTorch, s", "hetGPy / ours", "BoTorch / ours"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
