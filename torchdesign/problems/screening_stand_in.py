"""A stand-in for the prostate-screening simulator of Ellis et al., which is not public.

It has that simulator's inputs and about its output range. Its numbers are invented: it is not a medical model.
"""

from functools import partial

import numpy as np
from scipy.special import ndtr

from torchdesign._checks import count
from torchdesign.problems.problem import Problem
from torchdesign.space import Space
from torchdesign.space.arrays import Array

_AGES = np.arange(40, 75)


def _days_gained(spread: float, *thresholds: Array) -> Array:
    """A tumour starts at some age, its marker grows, and a yearly test finds it once that passes the threshold."""
    band = np.minimum((_AGES - 40) // 5, len(thresholds) - 1)
    log_threshold = np.log(np.stack(thresholds, axis=1))[:, band]  # runs x ages
    days = np.zeros(len(log_threshold))
    for onset in range(35, 70, 5):
        years = np.maximum(_AGES - onset, 0)
        log_marker = np.log(0.6) + 0.02 * (onset - 35) + 0.16 * years
        positive = 0.8 * (years > 0) * ndtr((log_marker - log_threshold) / spread)
        first_found = -np.diff(np.cumprod(1 - positive, axis=1), axis=1, prepend=1.0)
        days += first_found @ (0.25 * (85 - _AGES) * np.exp(-((years / 10) ** 2)))
    healthy_marker = np.log(0.7) + 0.02 * (_AGES - 40)
    return days - 0.3 * ndtr((healthy_marker - log_threshold) / spread).sum(axis=1)


def screening(inputs: int = 4, sharp: bool = False) -> Problem:
    """Life-days gained by yearly screening with ordered thresholds `0.5 <= x1 <= x2 ... <= 6`, one an age band.

    Args:
        inputs: The number of age bands, 1 to 4.
        sharp: Whether the marker varies little between people, which makes the output change abruptly.
    """
    if count("inputs", inputs) > 4:
        raise ValueError(f"The screening model has 1 to 4 inputs, not {inputs}.")
    names = [f"x{j + 1}" for j in range(inputs)]
    space = Space(dict.fromkeys(names, (0.5, 6)), [" <= ".join(names)] if inputs > 1 else [])
    return Problem(f"screening{inputs}{'_sharp' * sharp}", space, partial(_days_gained, 0.12 if sharp else 0.6))
