"""Inputs, constraints, scaling, sampling and one-shot designs."""

from torchdesign.space import designs
from torchdesign.space.space import Log, Space

__all__ = ["Log", "Space", "designs"]
