"""What follows a population's fit."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lleest
from lleest import Data, Param, plot
from lleest.cli import main
from lleest.statement.data import members_of
from tests.population import cases
from tests.population.cases import LINE, LINE_START, LINE_TIMES

MODEL_FILE = '''
equations = """
dx = b*dt + 0.2*dw
y ~ Normal(x, n)
"""
[parameters]
a = { value = 0, random = 3, block = "line" }
b = { value = 0, random = { value = 0.1, upper = 10 }, block = "line", corr = { a = 0.1 } }
n = { value = 1, lower = 0 }
[initial]
x = "a"
'''


@pytest.fixture(scope="module")
def fit():
    return lleest.fit(LINE, members_of(cases.line_data(40)), LINE_START)


def own_params(fit, i):
    return fit.params | {name: values[i] for name, values in fit.random.values.items()}


def test_a_known_series_has_its_own_effects(fit):
    data, own = fit.data[3], own_params(fit, 3)
    wanted = lleest.filter(LINE, data, own)
    np.testing.assert_allclose(fit.filter()[3].filtered_mean, wanted.filtered_mean)
    np.testing.assert_allclose(fit.residuals[3], wanted.standardized_innovations)
    smoothed = lleest.smooth(LINE, data, own, times=[3.0]).smoothed_mean
    np.testing.assert_allclose(fit.smooth([3.0])[3].smoothed_mean, smoothed)
    ahead = lleest.forecast(LINE, data, own, [12.0]).state_mean
    np.testing.assert_allclose(fit.forecast([12.0])[3].state_mean, ahead)
    np.testing.assert_allclose(fit.forecast([12.0], data=data).state_mean, ahead, rtol=1e-7)


def test_a_new_series_has_the_populations_or_its_own_from_a_few_rows(fit):
    theta = fit.to_frame()["estimate"].to_numpy()
    mean, cov, _ = cases.line_moments(*theta)
    unseen = fit.forecast([8.0], data=Data([0], [np.nan]))
    assert unseen.observation_mean[0, 0] == pytest.approx(mean[-1])
    seen = fit.forecast([8.0], data=Data([0, 1], [5, 7]))
    wanted = mean[-1] + cov[-1, :2] @ np.linalg.solve(cov[:2, :2], [5, 7] - mean[:2])
    assert seen.observation_mean[0, 0] == pytest.approx(wanted)


def test_simulation_and_the_bootstrap_draw_new_effects(fit):
    drawn = lleest.simulate(LINE, LINE_TIMES, fit.as_params, key=0, count=20_000).values[..., 0]
    mean, cov, _ = cases.line_moments(*fit.to_frame()["estimate"])
    np.testing.assert_allclose(drawn.mean(0), mean, atol=0.08)
    np.testing.assert_allclose(np.cov(drawn.T), cov, rtol=0.06)
    bootstrap = fit.bootstrap(150)
    assert bootstrap.converged.all()
    assert bootstrap.stderr == pytest.approx(fit.stderr, rel=0.2)
    assert "sd(b)" in str(bootstrap)


def test_profiles_reach_the_spread(fit):
    low, high = fit.profile("sd(b)").conf_int()["sd(b)"]
    assert low < fit.random.sd["b"] < high
    held = Param(0.0, random=Param(high, fixed=True), block="line")
    there = lleest.fit(LINE, fit.data, LINE_START | {"b": held})
    assert lleest.compare({"free": fit, "held": there})["pvalue"]["free"] == pytest.approx(
        0.05, 0.02
    )


def test_the_residual_tests_pass_a_right_model():
    fit = lleest.fit(LINE, cases.line_data(400), LINE_START)
    assert np.std(fit.residuals) < 0.92
    assert fit.residual_tests()["pvalue"].min() > 0.01


def test_a_saved_fit_holds_it_all(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = lleest.load(tmp_path / "fit.json")
    assert str(again) == str(fit)
    assert "shrinkage" in str(again)
    pd.testing.assert_frame_equal(again.random.to_frame(), fit.random.to_frame())
    pd.testing.assert_frame_equal(again.random.stderr.corr, fit.random.stderr.corr)
    assert lleest.loglik(again.model, again.data, again.as_params).sum() == pytest.approx(
        fit.loglik
    )
    assert again.profile("a").conf_int()["a"] == pytest.approx(fit.profile("a").conf_int()["a"])


def test_the_pictures(fit):
    panels = plot.individuals(fit, [3, 5], ax=Figure().subplots(2))
    own, typical = (line.get_ydata() for line in panels[0].lines[:2])
    assert own[0] == pytest.approx(fit.random.values["a"][3])
    assert typical[-1] == pytest.approx(fit.params["a"] + 8 * fit.params["b"])
    panels = plot.effects(fit, {"age": np.arange(40.0)}, ax=Figure().subplots(2))
    np.testing.assert_allclose(panels[1].lines[0].get_ydata(), fit.random.effects["b"])
    with pytest.raises(ValueError, match="covariates"):
        plot.effects(fit, ["weight"])
    (axes,) = plot.predictive_check(fit, bins=[-1, 0.5, 7.5, 8], ax=Figure().subplots())
    assert axes.lines[2].get_ydata()[-1] == np.median([d.values[-1] for d in fit.data])
    corners = axes.collections[1].get_paths()[0].vertices
    ends = corners[corners[:, 0] == 8, 1]
    mean, cov, _ = cases.line_moments(*fit.to_frame()["estimate"])
    assert ends.min() < mean[-1] < ends.max()
    assert np.ptp(ends) == pytest.approx(2 * 1.96 * np.sqrt(np.pi / 2 * cov[-1, -1] / 40), rel=0.25)


def test_the_command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL_FILE)
    rows = [
        (t, i, y) for i, d in enumerate(fit.data) for t, (y,) in zip(d.times, d.values, strict=True)
    ]
    pd.DataFrame(rows, columns=["time", "id", "y"]).to_csv("data.csv", index=False)
    command = "fit model.toml data.csv --pool id --effects 3 --json --out fit.json --plot fit.png"
    assert main(command.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["loglik"] == pytest.approx(fit.loglik)
    assert found["random"]["sd"] == pytest.approx(fit.random.sd, rel=1e-4)
    assert found["random"]["corr"]["a"]["b"] == pytest.approx(fit.random.corr["a"]["b"], rel=1e-4)
    assert main(["forecast", "fit.json", "--at", "12", "--out", "ahead.csv"]) == 0
    wanted = [x.observation_mean[0, 0] for x in fit.forecast([12.0])]
    np.testing.assert_allclose(pd.read_csv("ahead.csv")["y"], wanted, rtol=1e-4)
    assert main("simulate fit.json --times 0 0 1 --count 2000 --out drawn.csv".split()) == 0  # noqa: SIM905
    assert pd.read_csv("drawn.csv")["y"].std() == pytest.approx(
        np.hypot(fit.random.sd["a"], fit.params["n"]), rel=0.1
    )
    assert main(["fit", "model.toml", "data.csv", "--by", "id"]) == 2
    assert "--pool id" in capsys.readouterr().err


def test_a_fit_shows_progress(fit, capsys):
    lleest.fit(LINE, fit.data, LINE_START, progress=True)
    assert "steps" in capsys.readouterr().err
