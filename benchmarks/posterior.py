"""Effective draws a second, against NumPyro on cd-dynamax: python -m benchmarks.posterior

Both run NUTS on the same posterior, with four chains side by side that start at the estimates.
The peer gets forward mode and a dense mass matrix, and lleest the steps that match its accuracy.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_value

import lleest
from benchmarks.common import machine, markdown, timed
from benchmarks.speed import peer, problems
from benchmarks.speed.rows import PEER_STEPS, equal_accuracy
from lleest import Param

CHAINS, WARMUP, DRAWS = 4, 400, 1000
PROBLEMS = {name: problems.SHAPES[name] for name in ("Example 3", "ring of 4 states")}
Draws = np.ndarray  # by chain, draw and parameter


def effective(draws: Draws) -> float:
    return min(float(arviz.ess(x)) for x in np.moveaxis(draws, -1, 0))


def rates(first: Callable[[], Draws], further: Callable[[], tuple[Draws, float]]) -> Any:
    """With compiling and warming up, and without."""
    draws, seconds = timed(first)
    more, more_seconds = further()
    return draws, seconds, effective(draws) / seconds, effective(more) / more_seconds


def by_lleest(model: Any, data: Any, truth: np.ndarray, method: Any) -> Any:
    start = Param(truth, prior="LogNormal(-0.5, 1)")

    def run(draws: int) -> Draws:
        found = lleest.sample(model, data, start, method=method, draws=draws, warmup=WARMUP)
        return np.asarray(found.posterior["p"])

    def further() -> tuple[Draws, float]:
        (_, short), (draws, long) = (timed(partial(run, n * DRAWS)) for n in (1, 21))
        return draws[:, DRAWS:], long - short

    return rates(partial(run, DRAWS), further)


def by_numpyro(model: Any, data: Any, start: np.ndarray) -> Any:
    loglik = peer.loglik(model, data.times, PEER_STEPS, True)

    def joint() -> None:
        p = numpyro.sample("p", numpyro.distributions.LogNormal(-0.5, np.ones(len(start))))
        numpyro.factor("values", loglik(p, jax.numpy.asarray(data.values)))

    kernel = NUTS(
        joint,
        dense_mass=True,
        forward_mode_differentiation=True,
        init_strategy=init_to_value(values={"p": start}),
    )
    settings = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
    sampler = MCMC(kernel, **settings, chain_method="vectorized", progress_bar=False)

    def run() -> Draws:
        sampler.run(jax.random.key(0) if sampler.last_state is None else sampler.last_state.rng_key)
        sampler.post_warmup_state = sampler.last_state
        return np.asarray(sampler.get_samples(group_by_chain=True)["p"])

    def further() -> tuple[Draws, float]:
        run()  # it compiles again without the warm-up
        return timed(run)

    return rates(run, further)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Under .* the estimates would move")
    rows = []
    for title in parser.parse_args().problems:
        model, truth = PROBLEMS[title].model(), PROBLEMS[title].params
        batch = lleest.simulate(model, np.arange(30.0), truth, key=0, count=100, scheme="euler")
        values = jax.jit(jax.vmap(peer.loglik(model, batch.times, PEER_STEPS, True), (None, 0)))
        method = equal_accuracy(model, batch, truth, values(truth, batch.values))
        ours = by_lleest(model, batch[0], truth, method)
        theirs = by_numpyro(model, batch[0], np.median(ours[0], (0, 1)))
        errors = [side[0].std((0, 1)) / effective(side[0]) ** 0.5 for side in (ours, theirs)]
        assert np.all(abs(ours[0].mean((0, 1)) - theirs[0].mean((0, 1))) < 4 * np.hypot(*errors))
        cells = [
            f"{a:,.0f} against {b:,.1f}: {a / b:.0f} times"
            for a, b in zip(ours[2:], theirs[2:], strict=True)
        ]
        rows.append([title, f"{ours[1]:.0f} against {theirs[1]:.0f}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    print(machine())
    print(
        markdown(["model", "first call, s", "effective draws a second in it", "and after it"], rows)
    )


if __name__ == "__main__":
    main()
