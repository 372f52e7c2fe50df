"""Other tools, each with the settings that its own documentation shows. Inputs are on the unit cube."""

import contextlib
import gc
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import psutil
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

import torchdesign as td
from benchmarks import suite
from torchdesign.space.arrays import Array

Predictor = Callable[[Array], Array]


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def fit_smt(U: Array, y: Array) -> Predictor:
    from smt.surrogate_models import KRG

    model = KRG(theta0=[1e-2], print_global=False)
    model.set_training_values(U, y)
    model.train()
    return lambda at: model.predict_values(at).ravel()


def _single_task_gp(U: Array, y: Array) -> SingleTaskGP:
    model = SingleTaskGP(torch.tensor(U), torch.tensor(y)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_botorch(U: Array, y: Array) -> Predictor:
    model = _single_task_gp(U, y)
    return lambda at: model.posterior(torch.tensor(at)).mean.detach().numpy().ravel()


def _collect_if_large(*_: object) -> None:
    if psutil.Process().memory_info().rss > 8e9:
        gc.collect()


def step_botorch(U: Array, y: Array, seed: int) -> Array:
    """Refit, and propose one run by integrated variance on 256 nodes."""
    torch.manual_seed(seed)
    d = U.shape[1]
    nodes = torch.tensor(qmc.Sobol(d, rng=seed).random(256))
    acquisition = qNegIntegratedPosteriorVariance(_single_task_gp(U, y), nodes)
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    # Each call leaves a fantasy model in a reference cycle, over 24 GB in one search at 300 runs.
    # Collecting takes time that is not BoTorch's, so it waits until it must, and skips the older objects.
    acquisition.register_forward_pre_hook(_collect_if_large)
    gc.freeze()
    found = optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=256)[0]
    gc.collect()
    gc.unfreeze()
    return found.numpy()[0]


def _hom_gp(U: Array, y: Array) -> Any:
    from hetgpy import homGP

    model = homGP()
    model.mle(U, y, covtype="Gaussian")
    return model


def fit_hetgpy(U: Array, y: Array) -> Predictor:
    model = _hom_gp(U, y)
    return lambda at: model.predict(at)["mean"]


def step_hetgpy(U: Array, y: Array, seed: int) -> Array:
    """Refit, and propose one new run (no replicate) by IMSPE from 8 starts."""
    from hetgpy.IMSE import IMSPE_optim

    control = {"tol_dist": 1e-6, "tol_diff": 1e-6, "multi_start": 8, "maxit": 100}
    return np.ravel(IMSPE_optim(_hom_gp(U, y), h=-1, control=control, seed=seed)["par"])


# How each peer fits, and how it chooses a run; with no step it gets one maximin Latin hypercube.
PEERS: dict[str, tuple[Callable[..., Predictor], Callable[..., Array] | None]] = {
    "smt_lhs": (fit_smt, None),
    "botorch_lhs": (fit_botorch, None),
    "hetgpy_imspe": (fit_hetgpy, step_hetgpy),
    "botorch_nipv": (fit_botorch, step_botorch),
}


def peer_error(name: str, peer: str, seed: int) -> float:
    """A peer's error on one simulator at its budget."""
    case = suite.load(name)
    space, (fit, step) = case.problem.space, PEERS[peer]
    X = td.designs.maximin_lhs(space, case.initial if step else case.budget, seed)
    U, y = space.to_unit(X), case.problem(X)
    torch.manual_seed(seed)
    with quiet():
        while step and len(y) < case.budget:
            U = np.r_[U, [np.clip(step(U, y, seed * 1000 + len(y)), 0, 1)]]
            y = np.r_[y, case.problem(space.place(U[-1:]))]
        return case.error(fit(U, y)(space.to_unit(case.test[0])))


def peer_cases(names: list[str], seeds: int) -> list[tuple[str, str, int]]:
    """The sequential peers are slow, so they get fewer seeds, and BoTorch's only the two-input simulators."""
    most = {"hetgpy_imspe": 2, "botorch_nipv": 1}
    return [
        (name, peer, seed)
        for peer in PEERS
        for seed in range(min(seeds, most.get(peer, seeds)))
        for name in names
        if peer != "botorch_nipv" or len(suite.load(name).problem.space) == 2
    ]
