"""Accuracy against time, for the log-likelihoods of 100 series of Example 3."""

import functools
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import lleest
from benchmarks.common import best_times
from benchmarks.speed import peer
from benchmarks.speed.problems import TRUTH, VAN_DER_POL
from benchmarks.speed.rows import example3
from lleest import LL, MomentODE


def save_plot(path: Path) -> None:
    data, _ = example3()
    ours = functools.partial(lleest.loglik, VAN_DER_POL, data, TRUTH)
    limit = ours(method=MomentODE("linear", 1024))

    def theirs(steps: int) -> functools.partial:
        value = jax.vmap(peer.loglik(VAN_DER_POL, data.times, steps, True), (None, 0))
        return functools.partial(jax.jit(value), TRUTH, data.values)

    curves = {
        "LL": {n: functools.partial(ours, method=LL(n)) for n in (8, 32, 128, 512)},
        'MomentODE("linear")': {
            n: functools.partial(ours, method=MomentODE("linear", n)) for n in (8, 16, 32, 64)
        },
        "cd-dynamax EKF, Dopri5": {n: theirs(n) for n in (4, 8, 16)},
    }
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for label, calls in curves.items():
        errors = [np.nanmedian(np.abs(call() - limit)) for call in calls.values()]
        times = 1e3 * np.array(best_times(*calls.values(), seconds=0.1))
        axes.loglog(times, errors, "o-", label=label)
        for steps, *point in zip(calls, times, errors, strict=True):
            axes.annotate(steps, point, xytext=(5, 3), textcoords="offset points", fontsize=8)
    axes.set(xlabel="time for 100 series, ms", ylabel="median log-likelihood error")
    axes.set_title("Example 3; labels are steps per gap")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
