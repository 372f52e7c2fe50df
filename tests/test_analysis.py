from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import cube, wavy

import torchdesign as td
from torchdesign import analysis

plt.switch_backend("Agg")
SINE = td.problems.sinusoid


def test_validation_figures():
    X, at = cube(2).sample(12, seed=0), cube(2).sample(50, seed=1)
    model = td.Emulator.fit(X, wavy(X), cube(2), kernel="rbf")
    mean, sd = model.predict(at)
    result = analysis.validate(model, at, mean + sd * np.r_[[3.0] * 5, [-1.0] * 45])
    assert result.coverage == 0.9 and result.residuals[0] == pytest.approx(3)
    result = analysis.validate(model, at, mean + 0.1)
    assert (result.rmse, result.max_error, result.q2) == pytest.approx((0.1, 0.1, 1 - 0.01 / mean.var()))


def test_a_calibrated_model_leaves_out_whole_settings():
    X, (x, y) = SINE.space.sample(30, seed=0), SINE.field_data(0)
    fixed = {"u": [0.6], "bias_lengthscales": 0.5, "bias_variance": 0.3, "noise_variance": 0.01}
    full, part = (td.KOH.fit(X, SINE(X), x[first:], y[first:], SINE.space, ["u"], **fixed) for first in (0, 2))
    ours, refit = analysis.validate(full), analysis.validate(part, x[:2], y[:2])
    np.testing.assert_allclose([ours.mean[:2], ours.sd[:2]], [refit.mean, refit.sd], rtol=1e-5)


@pytest.mark.parametrize(("runs", "accuracy"), [(200, 0.015), (70, 0.15)])
def test_sobol_indices_of_ishigami(runs, accuracy):
    problem = td.problems.ishigami
    X = td.designs.maximin_lhs(problem.space, runs, seed=0)
    indices = analysis.sobol_indices(td.Emulator.fit(X, problem(X), problem.space))
    known, intervals = (
        np.array([0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437]),
        np.r_[indices.first_interval, indices.total_interval],
    )
    np.testing.assert_allclose(np.r_[indices.first, indices.total], known, atol=accuracy)
    assert ((intervals[:, 0] <= known) & (known <= intervals[:, 1])).all()


def test_a_constrained_space_has_main_effects_but_no_sobol_indices():
    space = td.Space({"a": (0, 1), "b": (0, 1)}, ["a <= b"])
    X = space.sample(20, seed=0)
    model = td.Emulator.fit(X, X.sum(axis=1), space)
    with pytest.raises(ValueError, match="independent"):
        analysis.sobol_indices(model)
    a, effect = analysis.main_effect(model, "a")
    np.testing.assert_allclose(effect.mean, a + (a + 1) / 2, atol=0.005)


@pytest.mark.parametrize("d", [1, 3])
def test_plots_draw_on_the_axes_given(d):
    campaign = td.Campaign(cube(d), seed=0).run(wavy, budget=3 * d + 5)
    model = campaign.model
    for plot, *arguments in [
        (analysis.plot_error_history, campaign),
        (analysis.plot_design, campaign),
        (analysis.plot_predicted, model),
        (analysis.plot_contours, model, [0.3]),
        (analysis.plot_criterion, td.acquisition.LogVariance(model), model.space),
    ]:
        ax = plt.subplots()[1]
        assert plot(*arguments, ax=ax) is ax and ax.has_data()
    assert [ax.get_xlabel() for ax in analysis.plot_main_effects(model)] == model.space.names
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("strategy", "section"),
    [
        (td.GlobalFit(0.01), "Which inputs matter"),
        (td.RangeRule(0.1, 0.1), "RangeRule"),
        (td.Contours([0.5]), "share of the space above"),
        (td.Calibration(*SINE.field_data(0), ["u"]), "confounded"),
    ],
)
def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, strategy, section):
    name = '"><b>$\\oops$'
    campaign = td.Campaign(td.Space({name: (0, 1), "u": (0, 1)}), strategy, seed=0).run(SINE, budget=12)
    campaign.fail(campaign.ask()[0].id, "<script>x</script>")
    page = Page(analysis.write_report(campaign, tmp_path / "report.html"))
    assert not page.tags & {"script", "b", "link"} and all(link.startswith("data:") for link in page.links)
    assert all(words in page.text for words in (name, "<script>x</script>", section, "What next"))


def test_the_verdict_on_a_poor_and_on_a_constant_emulator(tmp_path):
    X = cube(3).sample(20, seed=0)
    for y, headline in ((np.sin(90 * X.sum(axis=1)), "not accurate yet"), (np.ones(20), "has not varied")):
        assert headline in Page(analysis.write_report(td.Emulator.fit(X, y), tmp_path / "report.html")).text


def test_the_verdict_on_a_calibration_with_no_design_inputs(tmp_path):
    u = np.linspace(0, 1, 8)
    koh = td.KOH.fit(u, u**2, None, [0.25, 0.27, 0.26], td.Space({"u": (0, 1)}), ["u"])
    assert "simulator matches the field data" in Page(analysis.write_report(koh, tmp_path / "report.html")).text
