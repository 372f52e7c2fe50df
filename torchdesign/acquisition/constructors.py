"""BoTorch input constructors, through which Ax builds the criteria. Options pass by their own names."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from torchdesign.acquisition.contour import LogMultiContourEI
from torchdesign.acquisition.improvement import LogEIGF, LogVIGF
from torchdesign.acquisition.imspe import qLogIMSPEGain
from torchdesign.acquisition.koh_imspe import qLogKOHIMSPEGain
from torchdesign.acquisition.loo_range import LOORange
from torchdesign.acquisition.smed import LogSMED
from torchdesign.acquisition.variance import LogVariance


@acqf_input_constructor(qLogIMSPEGain)
def _imspe(
    model: Model, bounds: list[tuple[float, float]], X_pending: Tensor | None = None, nodes: Any = None, seed: int = 0
) -> dict[str, Any]:
    space = torch.as_tensor(bounds, dtype=torch.float64).mT
    return {"model": model, "space": space, "X_pending": X_pending, "nodes": nodes, "seed": seed}


@acqf_input_constructor(qLogKOHIMSPEGain)
def _koh_imspe(model: Model, X_pending: Tensor | None = None, nodes: Any = None, seed: int = 0) -> dict[str, Any]:
    return {"koh": model, "X_pending": X_pending, "nodes": nodes, "seed": seed}


@acqf_input_constructor(LogMultiContourEI)
def _contour(model: Model, levels: Any, alpha: float = 2.0, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "levels": levels, "alpha": alpha, "X_pending": X_pending}


@acqf_input_constructor(LOORange)
def _loo_range(model: Model, keep: Any = None, refit: bool = False, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "keep": keep, "refit": refit, "X_pending": X_pending}


@acqf_input_constructor(LogVariance, LogEIGF, LogVIGF, LogSMED)
def _model_alone(model: Model, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "X_pending": X_pending}
