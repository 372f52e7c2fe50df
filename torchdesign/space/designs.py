"""One-shot designs. Each function returns `n x d` runs in the user's units.

A polytope has no Latin hypercube. There the maximin and MaxPro designs pick, from points that cover the
region evenly, the subset that does best by the same measure.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from torchdesign._checks import count
from torchdesign.space.arrays import Array, Seed
from torchdesign.space.space import Space

__all__ = ["maximin_lhs", "maxpro", "random_lhs", "sobol"]

# A design minimises the sum over pairs of runs of exp(log_energy(run - other run)).
_LogEnergy = Callable[[Array], Array]


def _maximin_energy(gaps: Array) -> Array:
    return -7.5 * np.log(np.einsum("...j,...j", gaps, gaps) + 1e-300)


def _maxpro_energy(gaps: Array) -> Array:
    return -np.log(gaps**2 + 1e-300).sum(axis=-1)


def maximin_lhs(space: Space, n: int, seed: Seed = None) -> Array:
    """A Latin hypercube whose closest runs are far apart (Morris and Mitchell's phi_p, with p = 15)."""
    return _optimised(space, n, seed, _maximin_energy)


def random_lhs(space: Space, n: int, seed: Seed = None) -> Array:
    """A Latin hypercube that is not optimised; on a polytope, independent uniform points."""
    rng = np.random.default_rng(seed)
    return (
        space.sample(n, rng)
        if space.constraints
        else space.place(qmc.LatinHypercube(len(space), rng=rng).random(count("n", n)))
    )


def maxpro(space: Space, n: int, seed: Seed = None) -> Array:
    """A maximum-projection design, which fills every subset of the inputs (Joseph, Gul and Ba, 2015)."""
    return _optimised(space, n, seed, _maxpro_energy)


def sobol(space: Space, n: int, seed: Seed = None) -> Array:
    """The start of a scrambled Sobol sequence; on a polytope, the points of one that fall inside."""
    return space.place(space.unit_nodes(count("n", n), seed))


def _optimised(space: Space, n: int, seed: Seed, energy: _LogEnergy) -> Array:
    n, rng = count("n", n), np.random.default_rng(seed)
    if space.constraints:
        return space.place(_best_subset(space.unit_nodes(max(min(40 * n, 4096), 4 * n), rng), n, energy))
    return space.place(_swap_levels(qmc.LatinHypercube(len(space), rng=rng).random(n), rng, energy))


def _swap_levels(U: Array, rng: np.random.Generator, energy: _LogEnergy) -> Array:
    """Swap values within columns, which keeps the hypercube Latin, while that lowers the energy."""
    n, d = U.shape
    if n < 3 or d == 1:
        return U
    tries = min(n - 1, 8)
    for _ in range(min(5 * n * d + 100, 2000, 10**7 // (n * d))):
        order = rng.permutation(n)
        row, partners, column = order[0], order[1 : tries + 1], rng.integers(d)
        rows = np.stack([np.full(tries, row), partners], axis=1)
        pairs = np.stack([U[rows], U[rows]])  # (before, after) x tries x 2 x d
        pairs[1, :, :, column] = pairs[0, :, ::-1, column]
        logs = energy(pairs[..., None, :] - U)
        # A swap leaves the pair's own distance as it was.
        logs[:, np.arange(tries), :, partners] = logs[..., row] = -np.inf
        before, after = np.exp(logs - logs.max()).sum(axis=(2, 3))
        if (before - after)[best := np.argmax(before - after)] > 0:
            U[rows[best]] = pairs[1, best]
    return U


def _best_subset(pool: Array, n: int, energy: _LogEnergy) -> Array:
    """Choose greedily, then, in a small design, exchange each run for the best point given the others."""
    chosen, total = [0], energy(pool - pool[0])
    for _ in range(n - 1):
        chosen.append(int(total.argmin()))
        total = np.logaddexp(total, energy(pool - pool[chosen[-1]]))
    if 1 < n <= 100:
        logs = np.stack([energy(pool - pool[i]) for i in chosen])
        for slot in list(range(n)) * 2:
            chosen[slot] = int(np.logaddexp.reduce(np.delete(logs, slot, axis=0)).argmin())
            logs[slot] = energy(pool - pool[chosen[slot]])
    return pool[chosen]


def farthest_points(pool: Array, taken: Array, n: int) -> list[int]:
    """The indices of `n` points of `pool`, each as far as possible from `taken` and from those before it."""
    distance = cdist(pool, taken).min(axis=1, initial=np.inf)
    chosen = []
    for _ in range(n):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(pool - pool[chosen[-1]], axis=1))
    return chosen
