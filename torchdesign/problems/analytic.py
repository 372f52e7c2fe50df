"""Standard closed-form simulators, with the five examples of Yang, Lin and Ranjan."""

import numpy as np

from torchdesign.problems.problem import Problem
from torchdesign.space import Space
from torchdesign.space.arrays import Array


def _gramacy_lee(x: Array) -> Array:
    return np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4


def _contour2(x1: Array, x2: Array) -> Array:
    return (2 + 4 * x1 + 4 * x2) * (3 + 192 * x1 * x2)


def _branin(x1: Array, x2: Array) -> Array:
    valley = x2 - 5.1 / (4 * np.pi**2) * x1**2 + 5 / np.pi * x1 - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x1) + 10


def _product3(x1: Array, x2: Array, x3: Array) -> Array:
    return x1 * x2 * x3


def _poly4(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return x1 * x2 + x3**2 * x4**2


def _franke(x1: Array, x2: Array) -> Array:
    a, b = 9 * x1, 9 * x2
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def _borehole(rw: Array, r: Array, Tu: Array, Hu: Array, Tl: Array, Hl: Array, L: Array, Kw: Array) -> Array:
    spread = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (spread * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def _ishigami(x1: Array, x2: Array, x3: Array) -> Array:
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def _numbered(*ranges: tuple[float, float]) -> Space:
    return Space({f"x{j}": limits for j, limits in enumerate(ranges, start=1)})


gramacy_lee = Problem("gramacy_lee", Space({"x": (0.5, 2.5)}), _gramacy_lee)
"""Yang's example 1, from Gramacy and Lee (2012): one input, a fading oscillation."""

contour2 = Problem("contour2", _numbered((0, 1), (0, 1)), _contour2)
"""Yang's example 2: two inputs, with contours of interest at 150, 300 and 600."""

branin = Problem("branin", _numbered((-5, 10), (0, 15)), _branin)
"""Yang's example 3: the Branin function."""

product3 = Problem("product3", _numbered((0, 1), (0, 2), (0, 3)), _product3)
"""Yang's example 4: the product of three inputs."""

poly4 = Problem("poly4", _numbered(*[(-1, 1)] * 4), _poly4)
"""Yang's example 5: a polynomial of four inputs."""

franke = Problem("franke", _numbered((0, 1), (0, 1)), _franke)
"""Franke's function: two peaks and a dip."""

ishigami = Problem("ishigami", _numbered(*[(-np.pi, np.pi)] * 3), _ishigami)
"""The Ishigami function with a = 7 and b = 0.1, whose Sobol indices are known."""

borehole = Problem(
    "borehole",
    Space(
        {
            "rw": (0.05, 0.15),
            "r": (100, 50_000),
            "Tu": (63_070, 115_600),
            "Hu": (990, 1110),
            "Tl": (63.1, 116),
            "Hl": (700, 820),
            "L": (1120, 1680),
            "Kw": (9855, 12_045),
        }
    ),
    _borehole,
)
"""The flow of water through a borehole, in cubic metres a year: eight inputs."""
