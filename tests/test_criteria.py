import mpmath
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from oracles import cube, wavy
from scipy.spatial.distance import cdist

import torchdesign as td
from torchdesign import acquisition as A
from torchdesign.acquisition.contour import log_contour_ei
from torchdesign.space.simplices import cell_maxima, delaunay_cells

X = td.designs.maximin_lhs(cube(2), 14, seed=0)
AT = cube(2).sample(5, seed=1)


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def scores(criterion, at=AT):
    return criterion(tensor(at)[:, None]).detach().numpy()


def test_reference_range_and_contour_ei(reference):
    case = reference["kriging"]
    model = td.Emulator.fit(
        case["X"], case["y"], cube(2), kernel="rbf", lengthscales=case["lengthscales"], nugget=case["nugget"]
    )
    np.testing.assert_allclose(
        scores(A.LOORange(model, keep=range(4)), case["at"]), case["loo_range_without_vertices"], rtol=1e-9
    )
    for levels in (case["levels"], [150, 20, 60, 20]):
        np.testing.assert_allclose(
            scores(A.LogMultiContourEI(model, levels), case["at"]), case["log_contour_ei"], rtol=1e-9
        )


def test_reference_contour_ei_with_gradients_in_the_tails(reference):
    for case in reference["contour_ei"]:
        mean, sd = tensor([case["mean"]]).requires_grad_(), tensor([case["sd"]]).requires_grad_()

        def value(mean, sd, case=case):
            return log_contour_ei(mean, sd, tensor(sorted(case["levels"])), case["alpha"])

        assert value(mean, sd).item() == pytest.approx(case["log_value"], rel=1e-9)
        assert torch.autograd.gradcheck(value, (mean, sd), eps=1e-5 * case["sd"], rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_contour_ei_matches_the_integral_of_the_improvement(seed):
    rng = np.random.default_rng(seed)
    levels, sd, alpha = np.sort(rng.normal(0, 3, 3)), rng.uniform(0.3, 3), rng.choice([0.1, 2, 12])
    cuts = sorted(
        {*(levels - alpha * sd), *(levels + alpha * sd), *(levels[1:] + levels[:-1]) / 2, *sd * np.arange(-8, 9)}
    )
    expected = mpmath.quad(
        lambda t: max(0, (alpha * sd) ** 2 - min((t - a) ** 2 for a in levels)) * mpmath.npdf(t, 0, sd), cuts
    )
    assert float(log_contour_ei(tensor([0]), tensor([sd]), tensor(levels), alpha)) == pytest.approx(
        float(mpmath.log(expected)), abs=1e-7
    )


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("pending", [0, 2])
def test_range_matches_really_dropping_each_run(refit, pending):
    options = {"kernel": "matern52", "noise": False} | ({} if refit else {"lengthscales": [0.3, 0.6]})
    model, waiting = td.Emulator.fit(X, wavy(X), cube(2), **options), tensor(cube(2).sample(pending, seed=2))
    folds = [td.Emulator.fit(np.delete(X, i, 0), np.delete(wavy(X), i), cube(2), **options) for i in range(2, 14)]
    if pending:
        folds = [fold.condition_on_observations(waiting, model.predict_mean(waiting)[:, None]) for fold in folds]
    expected = np.ptp([fold.predict_mean(AT) for fold in [model, *folds]], axis=0)
    np.testing.assert_allclose(
        scores(A.LOORange(model, [0, 1], refit, waiting)), expected, rtol=0.02 if refit else 1e-7
    )


@pytest.mark.parametrize("refit", [False, True])
def test_range_of_a_stock_model_matches_dropping_each_run(refit):
    def stock(rows, start=None):
        model = SingleTaskGP(tensor(X[rows]), tensor(wavy(X[rows]))[:, None], outcome_transform=None)
        if start:
            model.load_state_dict(start.state_dict())
        if refit or not start:
            fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    model = stock(np.arange(14))
    folds = [model, *(stock(np.arange(14) != i, model) for i in range(10, 14))]
    expected = np.ptp([fold.posterior(tensor(AT)).mean.detach()[:, 0] for fold in folds], axis=0)
    np.testing.assert_allclose(scores(A.LOORange(model, keep=range(10), refit=refit)), expected, rtol=1e-3)


def test_comparators_match_their_formulas():
    model, y = td.Emulator.fit(X, wavy(X), cube(2)), wavy(X)
    (mean, sd), distance = model.predict(AT), cdist(AT, X)
    change = (mean - y[distance.argmin(axis=1)]) ** 2
    np.testing.assert_allclose(scores(A.LogVariance(model)), np.log(sd**2))
    np.testing.assert_allclose(scores(A.LogEIGF(model)), np.log(change + sd**2))
    np.testing.assert_allclose(scores(A.LogVIGF(model)), np.log(4 * sd**2 * change + 2 * sd**4))
    new, old = ((0.1 + (values - y.min()) / np.ptp(y)) ** -0.25 for values in (mean, y))
    np.testing.assert_allclose(
        scores(A.LogSMED(model)), -np.log(((new[:, None] * old / distance) ** 4).sum(axis=1)), rtol=1e-5
    )


@pytest.mark.parametrize("d", [1, 2, 3])
def test_each_simplex_s_largest_standard_error_is_found(d):
    runs = np.r_[cube(d).vertices(), cube(d).sample(6, seed=0)]
    model, cells = (td.Emulator.fit(runs, wavy(runs), cube(d), kernel="rbf", lengthscales=0.25), delaunay_cells(runs))
    assert np.abs(np.linalg.det(cells[:, 1:] - cells[:, :1])).sum() == pytest.approx([1, 2, 6][d - 1])
    for cell in cells[:12]:
        found = cell_maxima(lambda U: model.process.moments(U)[1].log(), cell[None])
        searched = np.random.default_rng(0).dirichlet(np.full(d + 1, 0.5), 2000) @ cell
        assert model.predict(found).sd[0] > 0.98 * model.predict(searched).sd.max()


def test_bad_arguments():
    model = td.Emulator.fit(X, wavy(X), cube(2))
    with pytest.raises(ValueError, match="indices"):
        A.LOORange(model, keep=[14])
    with pytest.raises(ValueError, match="finite"):
        A.LogMultiContourEI(model, [np.nan])
    with pytest.raises(ValueError, match="sequential=True"):
        A.LogVariance(model)(tensor(AT))
