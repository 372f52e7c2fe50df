"""The three simulators of Koermer et al."""

from itertools import product

import numpy as np
from scipy.integrate import solve_ivp

from torchdesign.problems.problem import CalibrationProblem, Problem
from torchdesign.space import Log, Space
from torchdesign.space.arrays import Array


def _sinusoid(x: Array, u: Array) -> Array:
    return np.sin(10 * x * u)


def _sinusoid_bias(x: Array) -> Array:
    return 1 - x / 3 - 2 * x**2 / 3


def _goh_bastos(x1: Array, x2: Array, u1: Array, u2: Array) -> Array:
    fade = -np.expm1(-0.5 / np.maximum(x2, 1e-300))  # its limit at x2 = 0 is 1
    return fade * (1000 * u1 * x1**3 + 1900 * x1**2 + 2092 * x1 + 60) / (100 * u2 * x1**3 + 500 * x1**2 + 4 * x1 + 20)


def _goh_bastos_bias(x1: Array, x2: Array) -> Array:
    return (10 * x1**2 + 4 * x2**2) / (50 * x1 * x2 + 10)


def _extraction(
    base_volume: float, base_moles: float, log10_ratio: float, k1: float, k2: float, k3: float, k4: float
) -> float:
    aqueous = 1 / (1 + 10**log10_ratio)
    added, base = aqueous * base_volume, aqueous * base_moles
    volume, acid = 1 + added, 10**-1.99 * aqueous - base
    Na0, La0 = (0.004554 * aqueous + base) / volume, 0.035952 * aqueous / volume
    A0 = 1.0526 * (1 - aqueous) / volume
    H0 = acid / volume if acid > 0 else 1e-14 * (aqueous + added) ** 2 / (-acid * volume)

    def rates(_: float, state: Array) -> list[float]:
        Na, La = state
        A = A0 - 3 * (La0 - La) - (Na0 - Na)
        H = H0 + A0 - A
        return [k2 * (Na0 - Na) * H - k1 * Na * A, k4 * (La0 - La) * H**3 - k3 * La * A**3]

    solution = solve_ivp(rates, (0, 20), [Na0, La0], method="LSODA", rtol=1e-8, atol=1e-16)
    return float(np.log(solution.y[1, -1] * volume / (aqueous + added)))


def _grid_twice(d: int) -> Array:
    return np.repeat(list(product(np.linspace(0, 1, 5), repeat=d)), 2, axis=0)


sinusoid = CalibrationProblem(
    "sinusoid",
    Space({"x": (0, 1), "u": (0, 1)}),
    _sinusoid,
    u={"u": np.pi / 5},
    bias=_sinusoid_bias,
    noise_sd=0.1,
    field_X=_grid_twice(1),
)
"""One design input and one calibration input."""

goh_bastos = CalibrationProblem(
    "goh_bastos",
    Space(dict.fromkeys(["x1", "x2", "u1", "u2"], (0, 1))),
    _goh_bastos,
    u={"u1": 0.2, "u2": 0.1},
    bias=_goh_bastos_bias,
    noise_sd=0.25,
    field_X=_grid_twice(2),
)
"""Two design inputs and two calibration inputs."""

extraction = Problem(
    "extraction",
    Space(
        {
            "NaOH_vol": (0, 0.0683),
            "NaOH_mol": (0, 0.246),
            "log10_OA": (-1, 0),
            **{f"k{i}": Log(1e-3, 1e3) for i in range(1, 5)},
        }
    ),
    np.vectorize(_extraction, otypes=[float]),
)
"""The log concentration of lanthanum left in water after solvent extraction; `k1` to `k4` are rates."""
