"""The space of a simulator's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdesign._checks import count
from torchdesign.space.arrays import Array, Seed, as_floats, as_points, like
from torchdesign.space.constraints import parse_constraint
from torchdesign.space.polytope import THINNEST, Polytope, largest_ball, sobol_points

MAX_INPUTS = 100
_MAX_VERTICES = 2**20
_POOL = 2**14

BotorchConstraints = list[tuple[Tensor, Tensor, float]]


@dataclass(frozen=True)
class Log:
    """The range of an input that is sampled, modelled and averaged over on its log scale."""

    low: float
    high: float


class Space:
    """Named inputs in the user's units, with optional linear constraints.

    Args:
        inputs: A `(low, high)` pair or a `Log` for each name. Columns follow this order.
        constraints: Linear inequalities as text, such as `"a + 2*b <= 1"` or `"a <= b <= c"`.
    """

    def __init__(self, inputs: Mapping[str, Sequence[float] | Log], constraints: Sequence[str] | None = None) -> None:
        if not isinstance(inputs, Mapping):
            raise TypeError(f"inputs must be a dict such as {{'a': (0, 1)}}, not {type(inputs).__name__}.")
        if not 1 <= len(inputs) <= MAX_INPUTS:
            raise ValueError(f"A space needs 1 to {MAX_INPUTS} inputs, not {len(inputs)}. Vary those that matter most.")
        self._names = tuple(inputs)
        self._limits = np.array([_checked_range(name, inputs[name]) for name in inputs]).T
        self._log = np.array([isinstance(limits, Log) for limits in inputs.values()])
        self._constraints = (constraints,) if isinstance(constraints, str) else tuple(constraints or ())

        parsed = [(text, row) for text in self._constraints for row in parse_constraint(text, self._names)]
        rows = np.array([row for _, row in parsed]).reshape(len(parsed), len(self) + 1)
        self._A, self._b = rows[:, :-1], -rows[:, -1]
        for text, row in parsed:
            if (logged := self._log & (row[:-1] != 0)).any():
                raise ValueError(
                    f"Constraint {text!r} involves {self._names[logged.argmax()]!r}, which is on a log "
                    "scale. Give that input a plain range, or make its logarithm the input."
                )
        self._tied = self._A.any(axis=0)
        self._box = self._scaling_box()
        self._scaled = np.log(self._box, where=self._log, out=self._box.copy())
        width = self._scaled[1] - self._scaled[0]
        self._unit_A, self._unit_b = self._A * width, self._b - self._A @ self._scaled[0]
        self._polytope = self._region([text for text, _ in parsed]) if parsed else None

    def _scaling_box(self) -> Array:
        """The box that maps to the unit cube: the bounds, but for inputs confined to a sliver of them."""
        low, high = box = self._limits.copy()
        for _ in range(len(self)):
            for row, limit in zip(self._A, self._b):
                least = np.minimum(row * low, row * high)
                for j in np.flatnonzero(row):
                    edge = (limit - np.delete(least, j).sum()) / row[j]
                    if low[j] < edge < high[j]:
                        box[int(row[j] > 0), j] = edge
        return np.where(high - low < (self._limits[1] - self._limits[0]) / 20, box, self._limits)

    def _region(self, texts: list[str]) -> Polytope:
        A, b = self._unit_A[:, self._tied], self._unit_b
        # What rounding in the user's own numbers leaves uncertain, in unit-cube lengths.
        size = (np.abs(self._A) @ np.abs(self._box).max(axis=0) / np.linalg.norm(A, axis=1)).max()
        flat = max(THINNEST, size * 4e-16)
        radius = largest_ball(A, b)[1]
        if radius > flat:
            return Polytope(A, b)
        culprits = list(range(len(b)))
        for row in range(len(b)):
            others = [i for i in culprits if i != row]
            if others and largest_ball(A[others], b[others])[1] <= (-flat if radius < -flat else flat):
                culprits = others
        named = ", ".join(map(repr, dict.fromkeys(texts[i] for i in culprits)))
        if radius < -flat:
            raise ValueError(f"The region is empty: no point within the bounds satisfies {named}. Loosen them.")
        raise ValueError(
            f"The region has no interior: within the bounds, {named} can hold only as an equality. "
            "Loosen them, or remove an input and compute it inside the simulator."
        )

    @property
    def names(self) -> list[str]:
        """The inputs' names, in column order."""
        return list(self._names)

    @property
    def constraints(self) -> list[str]:
        """The constraints, as they were written."""
        return list(self._constraints)

    @property
    def log_names(self) -> list[str]:
        """The names of the inputs that are on a log scale."""
        return [name for name, log in zip(self._names, self._log) if log]

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` lower and upper bounds, as `optimize_acqf` takes them."""
        return torch.tensor(self._limits)

    @property
    def inequality_constraints(self) -> BotorchConstraints | None:
        """The constraints as `optimize_acqf` takes them; None if there are none."""
        return for_botorch(self._A, self._b)

    @property
    def unit_halfspaces(self) -> tuple[Array, Array]:
        """The constraints on the unit cube as `A u <= b`, with rows of length one."""
        norms = np.linalg.norm(self._unit_A, axis=1)
        return self._unit_A / norms[:, None], self._unit_b / norms

    def sample(self, n: int, seed: Seed = None) -> Array:
        """`n x d` independent points, uniform over the space."""
        rng = np.random.default_rng(seed)
        U = rng.random((count("n", n, 0), len(self)))
        if self._polytope:
            U[:, self._tied] = self._polytope.sample(n, rng)
        return self.place(U)

    def vertices(self) -> Array:
        """The corners of the space, one a row, in lexicographic order."""
        tied = self._polytope.vertices() if self._polytope else np.empty((1, 0))
        free = int((~self._tied).sum())
        if len(tied) * 2**free > _MAX_VERTICES:
            raise ValueError(f"The space has {len(tied) * 2**free:,} vertices, too many to list. Sample it.")
        U = np.empty((len(tied) * 2**free, len(self)))
        U[:, self._tied] = np.repeat(tied, 2**free, axis=0)
        U[:, ~self._tied] = np.tile(list(product((0.0, 1.0), repeat=free)), (len(tied), 1))
        return self._within_bounds(U[np.lexsort(U.round(12).T[::-1])])

    def contains(self, X: Any) -> Any:
        """Whether each row of `X` is in the space, allowing for rounding."""
        points = as_points(X, self._names, finite=False)
        low, high = self._limits
        play = np.where(self._log, 0, 1e-9 * (self._box[1] - self._box[0])) + 1e-14 * np.abs(self._limits)
        inside = ((points >= low - play[0]) & (points <= high + play[1])).all(axis=1)
        if self._polytope:
            points = np.where(inside[:, None], points, low)
            play = min(1e-9, self._polytope.radius / 100) * np.linalg.norm(self._unit_A, axis=1)
            rounding = 1e-15 * np.abs(points) @ np.abs(self._A).T
            inside &= (points @ self._A.T <= self._b + play + rounding).all(axis=1)
        return like(inside, X)

    def distance_outside(self, X: Array) -> Array:
        """How far each of `n x d` points is past its worst bound or constraint, on the unit cube; 0 inside."""
        positive = X[:, self._log].min(axis=1, initial=1.0) > 0
        U, (A, b) = self.to_unit(np.where(positive[:, None], X, self._box[0])), self.unit_halfspaces
        return np.where(positive, np.c_[-U, U - 1, U @ A.T - b].max(axis=1, initial=0.0), np.inf)

    def to_unit(self, X: Any) -> Any:
        """Map `... x d` points to the unit cube. Gradients pass through tensors."""
        if not isinstance(X, Tensor):
            return self.to_unit(torch.from_numpy(as_floats(X, "X"))).numpy()
        if X.ndim == 0 or X.shape[-1] != len(self):
            raise ValueError(f"X has shape {tuple(X.shape)}; its last axis must follow {self.names}.")
        low, width, log = self._scaling
        X = X.to(torch.float64)
        if log is not None:
            if (bad := log & (X <= 0)).any():
                *row, column = bad.nonzero()[0].tolist()
                raise ValueError(
                    f"{self._names[column]!r} is on a log scale, so it must be positive; "
                    f"row {row[0] if row else 0} has {float(X[bad][0].detach())}."
                )
            X = torch.where(log, torch.where(log, X, 1.0).log(), X)
        return (X - low) / width

    def from_unit(self, U: Any) -> Any:
        """Map `... x d` points of the unit cube to the user's units. Gradients pass through tensors."""
        if not isinstance(U, Tensor):
            return self.from_unit(torch.from_numpy(as_floats(U, "U"))).numpy()
        low, width, log = self._scaling
        X = low + U * width
        return X if log is None else torch.where(log, torch.where(log, X, 0.0).exp(), X)

    @cached_property
    def _scaling(self) -> tuple[Tensor, Tensor, Tensor | None]:
        low, high = torch.tensor(self._scaled)
        return low, high - low, torch.tensor(self._log) if self._log.any() else None

    def _within_bounds(self, U: Array) -> Array:
        X = np.clip(self.from_unit(U), *self._limits)
        return np.where(U <= 0, self._box[0], np.where(U >= 1, self._box[1], X))

    def place(self, U: Array) -> Array:
        """Map `n x d` unit-cube points to runs that keep every bound and constraint despite rounding."""
        U = np.clip(U, 0.0, 1.0)
        if self._polytope:
            U[:, self._tied] = self._polytope.pull_inside(U[:, self._tied])
        return self._within_bounds(U)

    def unit_nodes(self, n: int, seed: Seed = None) -> Array:
        """`n x d` points of the unit cube that cover the space evenly, for averages and searches."""
        rng = np.random.default_rng(seed)
        if not self._polytope:
            return sobol_points(n, len(self), rng)
        if n > _POOL:
            return self._even_points(n, rng)
        # Sampling a polytope is slow, and any stretch of a Sobol sequence is itself even.
        start = rng.integers(_POOL - n + 1)
        return self._pool[start : start + n].copy()

    def _even_points(self, n: int, rng: np.random.Generator) -> Array:
        assert self._polytope
        U = rng.random((n, len(self)))
        U[:, self._tied] = self._polytope.sample(n, rng, sobol=True)
        return U

    @cached_property
    def _pool(self) -> Array:
        return self._even_points(_POOL, np.random.default_rng(0))

    def fix(self, values: Mapping[str, float]) -> "Space":
        """The space of the other inputs, once these are held at the given values."""
        held = np.array([values.get(name, 0.0) for name in self._names])
        rest = {name: limits for name, limits in _ranges(self.to_dict()).items() if name not in values}
        constraints = [
            " + ".join(terms) + f" <= {limit!r}"
            for row, limit in zip(self._A.tolist(), (self._b - self._A @ held).tolist())
            if (terms := [f"{c!r} * {name}" for name, c in zip(self._names, row) if c and name in rest])
        ]
        return Space(rest, constraints)

    def to_dict(self) -> dict[str, Any]:
        """The space as plain data, which `from_dict` reads."""
        inputs = zip(self._names, self._limits.T.tolist(), self._log.tolist())
        return {
            "inputs": [{"name": name, "low": low, "high": high, "log": log} for name, (low, high), log in inputs],
            "constraints": self.constraints,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Space":
        """The space that `to_dict` described."""
        return cls(_ranges(data), data["constraints"])

    def __len__(self) -> int:
        return len(self._names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        """Constraints count by meaning, so neither their order nor their spelling matters."""
        rows = np.c_[self._A, self._b] / np.abs(self._A).max(axis=1, keepdims=True)
        return self._names, tuple(self._limits.flat), tuple(self._log), frozenset(map(tuple, rows))

    def __repr__(self) -> str:
        constraints = f", constraints={self.constraints}" if self._constraints else ""
        return f"Space({_ranges(self.to_dict())}{constraints})"


def _ranges(data: Mapping[str, Any]) -> dict[str, tuple[float, float] | Log]:
    return {
        item["name"]: Log(item["low"], item["high"]) if item["log"] else (item["low"], item["high"])
        for item in data["inputs"]
    }


def _checked_range(name: Any, limits: Any) -> Array:
    if not isinstance(name, str) or not name.strip():
        raise TypeError(f"An input's name must be text, not {name!r}.")
    pair = as_floats((limits.low, limits.high) if isinstance(limits, Log) else limits, f"The range of {name!r}")
    if pair.shape != (2,) or not np.isfinite(pair).all() or not pair[0] < pair[1]:
        raise ValueError(f"Input {name!r} needs a finite range (low, high) with low < high, not {limits!r}.")
    if isinstance(limits, Log) and pair[0] <= 0:
        raise ValueError(f"Input {name!r} is on a log scale, so its range must be positive, not {limits!r}.")
    return pair


def for_botorch(A: Array, b: Array) -> BotorchConstraints | None:
    """`A x <= b` as `optimize_acqf` takes it."""
    return [
        (torch.tensor(np.flatnonzero(row)), torch.tensor(-row[row != 0]), float(-limit)) for row, limit in zip(A, b)
    ] or None
