"""A real simulator: the ignition delay of methane and hydrogen in air, computed by Cantera."""

import threading

import numpy as np

from torchdesign._extras import require
from torchdesign.problems.problem import Problem
from torchdesign.space import Log, Space

_RISE = 400.0  # kelvin
# Loading the mechanism takes longer than a run, and one gas object cannot serve two threads.
_per_thread = threading.local()


def _log_delay(temperature: float, pressure: float, equivalence_ratio: float, hydrogen: float) -> float:
    cantera = require("cantera", "demo")
    if not hasattr(_per_thread, "gas"):
        _per_thread.gas = cantera.Solution("gri30.yaml", transport_model=None)
    gas = _per_thread.gas
    gas.TP = temperature, pressure * cantera.one_atm
    gas.set_equivalence_ratio(equivalence_ratio, {"CH4": 1 - hydrogen, "H2": hydrogen}, {"O2": 1, "N2": 3.76})
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    before = after = (temperature, 0.0)
    while after[0] < temperature + _RISE:
        time = network.step()
        before, after = after, (reactor.T, time)
    # Interpolate within the last step, or the solver's step size would show as noise.
    return float(np.log10(np.interp(temperature + _RISE, [before[0], after[0]], [before[1], after[1]])))


ignition = Problem(
    "ignition",
    Space({"temperature": (1100, 1600), "pressure": Log(1, 40), "equivalence_ratio": (0.5, 2), "hydrogen": (0, 0.5)}),
    np.vectorize(_log_delay, otypes=[float]),
)
"""log10 of the seconds to rise 400 K at constant pressure, with GRI-Mech 3.0. Needs the `demo` extra.

The inputs are kelvin, atmospheres, the equivalence ratio and hydrogen's mole fraction of the fuel.
"""
