"""How large the emulator's error is, and whether the runs are enough to believe that."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchdesign.space.arrays import Array

if TYPE_CHECKING:
    from torchdesign.strategies.plan import Plan

_RECENT = 8


def surprises(plan: Plan, output: str) -> Array:
    """The latest runs' errors as predicted before they ran, in predicted sds."""
    noise = plan.emulator(output).noise_variance
    ratios = []
    for run in plan.history.done:
        if output in run.notes.get("predicted", {}):
            mean, sd, _ = run.notes["predicted"][output]
            ratios.append((run.outputs[output] - mean) / np.sqrt(sd**2 + noise))
    return np.array(ratios[-_RECENT:])


def sd_factor(plan: Plan, output: str) -> float:
    recent = surprises(plan, output)
    return 2 * max(1.0, float(np.sqrt(np.mean(recent**2)))) if len(recent) else 2.0


def estimated_rmse(plan: Plan, output: str) -> float:
    return float(np.sqrt(np.mean(plan.at_nodes(output).sd ** 2))) * sd_factor(plan, output)


def estimated_max_error(plan: Plan, output: str) -> float:
    return float(2 * plan.at_nodes(output).sd.max()) * sd_factor(plan, output)


def has_evidence(plan: Plan, output: str, flat: bool) -> bool:
    """Whether the estimates have been tested on enough new runs to stop on."""
    d = len(plan.space)
    return len(surprises(plan, output)) >= 4 and (not flat or len(plan.history.done) >= max(30, 10 * d))
