"""The figures of `validate` and `compare`, and the public numbers behind them."""

import numpy as np
import pytest
from helpers import slow
from matplotlib.figure import Figure
from verdicts import statistics_of

import gpugbs
from gpugbs import GaussianState, compare, sample, validate
from gpugbs._analysis.validation.panels import of_triples
from gpugbs._measurement.cumulants.triples import products_of_three


def device(transmission=0.7):
    optics = gpugbs.haar_unitary(14, seed=1)[:, :5]
    return GaussianState.from_interferometer(optics, 0.8, transmission=transmission)


def titles(figure):
    return [title[4:] for axes in figure.axes if (title := axes.get_title("left"))]


@pytest.fixture(scope="module")
def shots():
    return sample(device(), 10_000, seed=1)


@pytest.fixture(scope="module")
def report(shots):
    return validate(device(), shots)


def test_each_point_is_the_cumulant_of_the_modes_that_it_names(shots, report):
    for name in ("correlations", "third order", "fourth order"):
        modes, observed, expected, _ = report.panels[name]
        assert expected == pytest.approx(device().cumulants(modes), abs=1e-9)
        assert observed == pytest.approx(gpugbs.sample_cumulants(shots, modes)[0], 1e-3, 1e-6)
    totals, observed, expected, _ = report.panels["total"]
    assert observed == pytest.approx(np.bincount(shots.sum(axis=1)) / len(shots))
    assert expected == pytest.approx(gpugbs.photon_number_distribution(device(), totals[-1]))


def test_of_very_many_triples_the_largest_are_among_those_shown():
    sizes = np.linspace(1, 2, 60)
    cumulants = products_of_three(sizes)
    panel = of_triples(np.arange(60), cumulants, cumulants)
    assert panel.expected == pytest.approx(sizes[panel.of].prod(axis=1))
    assert len(panel.of) == 20_000 and panel.expected.min() < 1.1
    assert np.array_equal(np.sort(panel.expected)[-9000:], np.sort(cumulants)[-9000:])


@pytest.mark.parametrize(
    "options", [{"detector": "threshold"}, slow({}), slow({"photons": 4})], ids=str
)
def test_the_errors_are_the_scatter_of_the_points(options):
    shots = sample(device(), 10_000, seed=1, **options)
    modes = np.column_stack(np.triu_indices(14, 1))
    for data in (shots, statistics_of(shots)):
        panels = validate(device(), data, **options).panels
        assert panels["means"].errors == pytest.approx(shots.std(axis=0) / 100, rel=0.1)
        ratios = panels["correlations"].errors / gpugbs.sample_cumulants(shots, modes)[1]
        assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_the_figure_is_returned_with_residuals_and_without_verdicts(shots, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = validate(device(0.6), shots)
    figure = report.plot()
    assert isinstance(figure, Figure) and not list(tmp_path.iterdir())
    assert not figure.get_suptitle() and "σ" not in "".join(titles(figure))
    _, observed, expected, errors = report.panels["means"]
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx((observed - expected) / errors)
    figure.draw_without_rendering()
    (legend,) = (each.get_window_extent() for each in figure.legends)
    assert not any(axes.get_legend() or legend.overlaps(axes.bbox) for axes in figure.axes)


@pytest.mark.slow
def test_a_panel_of_noise_is_left_out_but_not_one_that_disagrees(shots, report):
    few = validate(device(), shots[:300])
    assert {"third order", "fourth order"} <= few.panels.keys()
    assert not any("order" in title for title in titles(few.plot()))
    assert any("covariances" in title for title in titles(report.plot()))
    unrelated = np.random.default_rng(1).permuted(shots, axis=0)
    assert any("third order" in title for title in titles(validate(device(), unrelated).plot()))


def test_the_figure_of_whole_patterns_shows_the_public_numbers(shots):
    found = compare(device(), shots[:2000], ["squashed", "uniform"], totals=range(2, 6))
    figure = found.plot()
    assert titles(figure) == ["against squashed", "cross-entropy", "totals of all modes"]
    for axes, (values, _) in zip(
        figure.axes, [found.evidence["squashed"], found.cross_entropy], strict=False
    ):
        assert axes.lines[1].get_xydata() == pytest.approx(np.column_stack([found.totals, values]))
    assert found.total_panel.observed.sum() == pytest.approx(1)
    assert list(found.rival_totals) == ["squashed"]


@pytest.mark.parametrize("samples", [[[0]], [[0], [0]], [[3], [12]]], ids=str)
def test_the_least_data_still_give_figures(samples, tmp_path):
    state = GaussianState.from_interferometer([[1]], 0.5, transmission=0.5)
    for result in (validate(state, samples), compare(state, samples)):
        assert titles(result.plot(tmp_path / "figure.svg"))
