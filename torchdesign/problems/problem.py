"""A simulator together with its space."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdesign.space import Space
from torchdesign.space.arrays import Array, Seed, as_floats, as_points, like


@dataclass(frozen=True)
class Problem:
    """A test simulator. Call it with one run for a number, or with `n x d` runs for `n` numbers.

    Attributes:
        name: A short name.
        space: Its inputs.
        function: Takes one array for each input and returns the outputs.
    """

    name: str
    space: Space
    function: Callable[..., Array] = field(repr=False)

    def __call__(self, X: Any) -> Any:
        values = self.function(*as_points(X, self.space.names).T)
        return float(values[0]) if np.ndim(X) < 2 and len(values) == 1 else like(values, X)


@dataclass(frozen=True)
class CalibrationProblem(Problem):
    """A simulator with a known real process. The calibration inputs come last in its space.

    Attributes:
        u: The true value of each calibration input.
        bias: The real process less the simulator at `u`; takes one array for each design input.
        noise_sd: The standard deviation of a field measurement.
        field_X: The field design, with its replicates.
    """

    u: dict[str, float]
    bias: Callable[..., Array] = field(repr=False)
    noise_sd: float
    field_X: Array = field(repr=False)

    @property
    def calibration(self) -> list[str]:
        """The names of the calibration inputs."""
        return list(self.u)

    def truth(self, X: Any, bias_scale: float = 1.0) -> Array:
        """The real process, without noise, at `n x d` design inputs."""
        columns = as_points(X, self.space.names[: -len(self.u)]).T
        return self.function(*columns, *as_floats(list(self.u.values()), "u")) + bias_scale * self.bias(*columns)

    def field_data(self, seed: Seed = None, bias_scale: float = 1.0) -> tuple[Array, Array]:
        """The field design and one draw of noisy measurements on it."""
        noise = np.random.default_rng(seed).normal(0.0, self.noise_sd, len(self.field_X))
        return self.field_X.copy(), self.truth(self.field_X, bias_scale) + noise
