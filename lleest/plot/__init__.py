"""Pictures of fits. Each function draws on the axes that you pass, or on a new figure, and
returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lleest.filtering import forecasting, likelihood, smoothing
from lleest.filtering.bands import LawsAtRows, gaussian_band
from lleest.filtering.extension import with_rows
from lleest.inference.member import OneSeries
from lleest.inference.profiles import Profile
from lleest.inference.residuals import MIN_VALUES, autocorrelation
from lleest.inference.result import Fit
from lleest.methods.base import Moments
from lleest.numerics.precision import in_float64
from lleest.statement.checks import normal_quantile, one_of
from lleest.statement.model import state_names

__all__ = ["histograms", "profiles", "residuals", "series", "step_sizes"]

_MAX_PANELS, _SMOOTH_POINTS = 24, 600
_POINTS = {0: ("k.", "observed"), 1: ("rv", "below"), -1: ("r^", "above")}


def series(
    fit: Fit,
    *,
    show: Sequence[str] = ("smoothed",),
    states: bool = False,
    forecast: Any = None,
    inputs: Mapping[str, Any] | None = None,
    level: float = 0.95,
    index: int = 0,
    ax: Any = None,
    doses: Any = None,
    jumps: bool | None = None,
) -> Any:
    """The data with bands, one panel for each channel, or with `states` for each state.

    Args:
        show: any of "predicted" (one row ahead, with the noise), "filtered" and "smoothed".
        forecast: times after the data, with `inputs`, `doses` and `jumps` as for `forecast`.
        index: which series, if the fit has several.
    """
    one = OneSeries(fit, index)
    data, bands = one.data, {}
    for kind in [show] if isinstance(show, str) else show:
        one_of("show", kind, ("predicted", "filtered", "smoothed"))
        bands[kind] = _band(one, kind, states, level)
    if forecast is not None:
        ahead = one.run(
            forecasting.forecast, times=forecast, inputs=inputs, doses=doses, jumps=jumps
        )
        mean, ends = (
            (ahead.state_mean, ahead.state_interval)
            if states
            else (ahead.observation_mean, ahead.interval)
        )
        bands["forecast"] = ahead.times, mean, *ends(level)
    if states and not bands:
        raise ValueError("show: wanted at least one band, since states are not observed")
    count = next(iter(bands.values()))[1].shape[-1] if states else len(fit.outputs)
    names = state_names(fit._problem.required_model(), count) if states else fit.outputs
    panels = _panels(ax, count, columns=1, size=(10, 3.2 if count < 3 else 2))
    clock = data.calendar.dates if data.calendar else np.asarray
    for j, (axes, name) in enumerate(zip(panels, names, strict=True)):
        for label, (times, mean, low, high) in bands.items():
            (line,) = axes.plot(
                clock(times), mean[:, j], linewidth=1, label=f"{label}, {level:.0%}"
            )
            axes.fill_between(
                clock(times), low[:, j], high[:, j], color=line.get_color(), alpha=0.25, lw=0
            )
        if not states:
            sides = np.zeros(len(data.times)) if data.censored is None else data.censored[:, j]
            for side, (style, label) in _POINTS.items():
                if (own := sides == side).any():
                    axes.plot(
                        clock(data.times[own]),
                        data.values[own, j],
                        style,
                        markersize=3,
                        label=label,
                    )
        axes.set_ylabel(name, parse_math=False)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
    panels[-1].set_xlabel("time")
    return panels


def _band(one: OneSeries, kind: str, states: bool, level: float) -> tuple[Any, ...]:
    """The times, the mean, and the two ends."""
    data, model = one.data, one.fit._problem.required_model()
    rows: Any = slice(None)
    if kind == "smoothed":
        times = None
        if len(data.times) < _SMOOTH_POINTS / 4:  # few rows: show the path between them too
            times = np.union1d(
                data.times, np.linspace(data.times[0], data.times[-1], _SMOOTH_POINTS)
            )
            data, rows, _ = with_rows(data, times, model.initial_time)
        result = one.run(smoothing.smooth, times=times)
        state, seen = (
            (result.smoothed_mean, result.smoothed_cov),
            (result.signal_mean, result.signal_cov),
        )
    else:
        result = one.run(likelihood.filter)
        state = getattr(result, f"{kind}_mean"), getattr(result, f"{kind}_cov")
        seen = result.predicted_observations, result.innovation_cov
        seen = one.run(smoothing.filtered_signal) if kind == "filtered" and not states else seen
    mean, cov = state if states else seen
    band = gaussian_band(mean, cov, level)
    with in_float64():
        laws = None if states else LawsAtRows.of(model, data, one.params, rows)
    if laws is not None:
        band = laws.band(band, Moments(*state), level, noisy=kind == "predicted")
    return data.times[rows], mean, *band


def residuals(fit: Fit, *, channel: int | str = 0, index: int = 0, ax: Any = None) -> Any:
    """Four panels: the series, its autocorrelation, a normal QQ plot and the cumulative
    periodogram. Dashed lines hold 95% of Gaussian white noise."""
    from scipy.special import ndtri

    one_of("channel", channel, (*fit.outputs, *range(len(fit.outputs))))
    j = fit.outputs.index(channel) if isinstance(channel, str) else channel
    data = OneSeries(fit, index).data
    table = fit[index].residuals if fit._is_batch else fit.residuals
    column = (table[index] if table.ndim == 3 else table)[: len(data.times), j]
    z = column[~np.isnan(column)]
    n, dashed = len(z), {"color": "0.4", "linestyle": "--", "linewidth": 0.8}
    if n < MIN_VALUES:
        raise ValueError(f"channel: it has {n} residuals, wanted at least {MIN_VALUES}")
    path, lagged, quantiles, spectrum = panels = _panels(ax, 4, columns=2, size=(4.6, 3))

    path.plot(
        data.calendar.dates(data.times) if data.calendar else data.times, column, ".-", lw=0.5, ms=3
    )
    path.set(xlabel="time", ylabel="standardised innovation")
    path.set_title(fit.outputs[j], parse_math=False)
    lags = min(n // 3, 30)
    lagged.vlines(np.arange(1, lags + 1), 0, autocorrelation(z, lags), linewidth=2)
    lagged.set(xlabel="lag, in observations", title="autocorrelation")
    expected = ndtri((np.arange(n) + 0.5) / n)
    quantiles.plot(expected, np.sort(z), ".", markersize=4)
    quantiles.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="observed", title="QQ plot")
    power = np.abs(np.fft.rfft(z)[1:]) ** 2
    spectrum.plot(np.fft.rfftfreq(n)[1:], np.cumsum(power) / power.sum())
    spectrum.set(xlabel="cycles per observation", title="cumulative periodogram", ylim=(0, 1))
    for side in (-1, 1):
        path.axhline(side * 1.96, **dashed)
        lagged.axhline(side * 1.96 / n**0.5, **dashed)
        spectrum.plot([0, 0.5], np.array([0, 1]) + side * 1.358 / len(power) ** 0.5, **dashed)
    return panels


def profiles(profile: Profile, *, ax: Any = None) -> Any:
    """Each profile below its maximum, with its interval shaded."""
    panels = _panels(ax, len(profile.curves))
    for axes, (name, curve) in zip(panels, profile.curves.items(), strict=True):
        axes.plot(curve.values, curve.loglik - profile.maximum, ".-")
        axes.axhline(
            -(normal_quantile(profile.level) ** 2) / 2, color="0.4", linestyle="--", lw=0.8
        )
        axes.axvspan(*np.clip(curve.interval, curve.values[0], curve.values[-1]), alpha=0.12)
        axes.set_xlabel(name, parse_math=False)
    panels[0].set_ylabel("log-likelihood below the best")
    return panels


def histograms(fits: Fit, *, truth: Mapping[str, float] | None = None, ax: Any = None) -> Any:
    """The estimates of a batch's converged fits. `truth` marks values by name."""
    if not np.ndim(fits.loglik):
        raise ValueError("fits: got a single fit, wanted the result of fit_batch")
    panels = _panels(ax, len(fits.names))
    for axes, name, values in zip(panels, fits.names, fits._theta[fits.converged].T, strict=True):
        axes.hist(values, bins=int(np.clip(len(values) ** 0.5 * 1.5, 5, 50)), alpha=0.7)
        if truth is not None and name in truth:
            axes.axvline(truth[name], color="k", linestyle="--", linewidth=1)
        axes.set_xlabel(name, parse_math=False)
    panels[0].set_ylabel(f"series ({fits.converged.sum()} of {len(fits)} converged)")
    return panels


def step_sizes(fits: Sequence[Fit], *, ax: Any = None) -> Any:
    """Estimates with one standard error each way, against the step of each fit in a median gap."""
    steps = [_step_length(fit) for fit in fits]
    if not fits or any(fit.names != fits[0].names for fit in fits):
        raise ValueError("fits: wanted a list of fits with the same parameters")
    panels, order = _panels(ax, len(fits[0].names)), np.argsort(steps)
    estimates, errors = np.array([(fit._theta, fit._errors) for fit in fits])[order].transpose(
        1, 2, 0
    )
    for axes, name, values, spread in zip(panels, fits[0].names, estimates, errors, strict=True):
        axes.errorbar(np.sort(steps), values, spread, fmt="o-", markersize=4, capsize=3)
        axes.set(xscale="log", xlabel="step size")
        axes.set_ylabel(name, parse_math=False)
    return panels


def _step_length(fit: Fit) -> float:
    steps, size = getattr(fit.method, "steps", None), getattr(fit.method, "step_size", None)
    if np.ndim(fit.loglik) or (steps is None and size is None):
        raise ValueError(f"fits: wanted single fits with equal steps, got one with {fit.method}")
    gap = float(np.median(np.diff(np.unique(OneSeries(fit, 0).data.times))))
    return gap / int(steps or 1) if size is None else min(float(size), gap)


def _panels(ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (3.1, 2.7)) -> Any:
    if ax is not None:
        panels = np.ravel(ax)
        if len(panels) != count:
            raise ValueError(f"ax: got {len(panels)} axes, wanted {count}")
        return panels
    if count > _MAX_PANELS:
        raise ValueError(f"ax: {count} panels do not fit one figure; pass that many axes")
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
