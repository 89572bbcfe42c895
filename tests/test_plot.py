import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import lleest
from lleest import LL, plot
from tests.helpers import OU, OU_START, ou_data

NAME = r"cost in $\nonsense$"  # as mathtext this would not draw
MODEL = dataclasses.replace(OU, states=["level"], outputs=[NAME])


@pytest.fixture(scope="module")
def fit():
    return lleest.fit(MODEL, ou_data(), OU_START)


def drawn(function, count, *args, **options):
    figure = Figure()
    axes = function(*args, ax=figure.subplots(count), **options)
    figure.savefig(io.BytesIO())
    return axes


def test_series(fit):
    show = "predicted", "filtered", "smoothed"
    (axes,) = drawn(plot.series, 1, fit, show=show, forecast=[100, 101])
    filtered = fit.filter()
    expected = filtered.predicted_mean, filtered.filtered_mean, fit.smooth().smoothed_mean
    expected += fit.forecast([100, 101]).observation_mean, fit.data.values
    for line, values in zip(axes.lines, expected, strict=True):
        np.testing.assert_allclose(line.get_ydata(), values[:, 0], rtol=1e-9)
    assert (axes.get_ylabel(), len(axes.collections)) == (NAME, 4)
    assert drawn(plot.series, 1, fit, states=True)[0].get_ylabel() == "level"
    with pytest.raises(ValueError, match="got 2 axes, wanted 1"):
        drawn(plot.series, 2, fit)


def test_residuals(fit):
    series, _, quantiles, spectrum = drawn(plot.residuals, 4, fit, channel=NAME)
    np.testing.assert_array_equal(series.lines[0].get_ydata(), fit.residuals[:, 0])
    np.testing.assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(fit.residuals[:, 0]))
    assert spectrum.lines[0].get_ydata()[-1] == pytest.approx(1)


def test_profiles_histograms_and_step_sizes(fit):
    (axes,) = drawn(plot.profiles, 1, fit.profile("rate"))
    assert (axes.get_xlabel(), axes.lines[0].get_ydata().max()) == ("rate", 0)
    fits = lleest.fit_batch(MODEL, [ou_data(seed=i) for i in range(5)], OU_START)
    panels = drawn(plot.histograms, 4, fits, truth={"mean": 2})
    assert sum(bar.get_height() for bar in panels[0].patches) == 5
    coarse = lleest.fit(MODEL, fit.data, OU_START, method=LL(4))
    steps = drawn(plot.step_sizes, 4, [fit, coarse])[0].lines[0].get_xdata()
    assert steps[1] == pytest.approx(4 * steps[0])
