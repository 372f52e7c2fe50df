"""Gaussian-process models: the emulator, and the calibrated model built on it."""

from torchdesign.models.emulator import Emulator
from torchdesign.models.koh import KOH
from torchdesign.models.process import Prediction
from torchdesign.models.storage import load

__all__ = ["KOH", "Emulator", "Prediction", "load"]
