"""The log-likelihood by Laplace's method, with exact derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.filtering.crossing import cross
from lleest.filtering.laplace import approximation
from lleest.filtering.laplace.chain import Chain, chain_for
from lleest.filtering.laplace.newton import Mode, Path, Plan, followed, idle_mode, planned, searched
from lleest.filtering.observing import Sight, observe, sights_of
from lleest.filtering.passes import Innovations, Wanted, first_failure
from lleest.filtering.scan import innovations_of
from lleest.methods.base import Moments
from lleest.methods.gaps import Gap, laid_out
from lleest.methods.initial import initial_moments
from lleest.methods.laplace import Laplace
from lleest.methods.ll import LL
from lleest.numerics.loops import frozen, select
from lleest.statement.series import Series
from lleest.statement.status import Cause
from lleest.statement.system import Scalar, System

_GUIDE_STEPS, _SPARE_NOISE, _TIMID_TRUSTS = 8, 10, (0.0, 0.7, 0.35)


class _Integral(NamedTuple):
    path: Path
    plan: Plan
    causes: Int[Array, " M"]

    @property
    def loglik(self) -> Array:
        return -self.path.cost - self.plan.half_log_det


def integrate_path(
    system: System, series: Series, method: Laplace, wanted: Wanted
) -> tuple[Innovations, Any]:
    system, gaps = laid_out(system, series)
    sights, (start, initial_cause) = (
        sights_of(system, series, wanted >= Wanted.RESIDUALS),
        initial_moments(system, series),
    )
    integral = partial(_integral, method, system, gaps, start)
    if system.burn_in:  # the later values given the first: all of them, less those alone
        first = jnp.where(gaps.row[:, None] < system.burn_in, sights.values, jnp.nan)
        both = jax.lax.map(
            lambda y: integral(sights._replace(values=y)), jnp.stack([sights.values, first])
        )
        whole = jax.tree.map(lambda field: field[0], both)
        loglik, causes = both.loglik[0] - both.loglik[1], both.causes.max(0)
    else:
        whole = integral(sights)
        loglik, causes = whole.loglik, whole.causes
    status = first_failure(series, initial_cause, causes)
    chain = chain_for(method, system, gaps, sights, start)
    rows = approximation.filtered(chain, whole.path)
    if wanted >= Wanted.RECORD:
        found = approximation.recorded(chain, whole.path, whole.plan, rows)
        return innovations_of(system, sights, found, status)._replace(total=loglik), found.record
    none = jnp.zeros((len(causes), 0))
    terms = jnp.where(sights.scored, rows.log_evidence, 0)[:, None]
    return Innovations(none, none, none > 0, status, terms, total=loglik), None


def _integral(
    method: Laplace, system: System, gaps: Gap, start: Moments, sights: Sight
) -> _Integral:
    """Each Newton step from the mode gives it one more of the implicit function's derivatives."""
    stated = method, system, gaps, sights, start
    chain, mode = chain_for(*stated), best_mode(chain_for(*frozen(stated)), frozen(start))

    def step(carry: tuple[Path, Plan], _: None) -> tuple[tuple[Path, Plan], None]:
        path = followed(chain, *carry, 1.0)
        return (path, planned(chain, path)), None

    path, plan = jax.lax.scan(step, mode[:2], length=method.newton_steps + 1)[0]
    lost = ~(mode.found & plan.is_convex & jnp.isfinite(path.cost))
    culprit = jnp.where(jnp.isfinite(mode.path.cost), 0, chain.row_of(mode.path.failed_place))
    causes = jnp.where(
        gaps.row <= chain.last_row,
        chain.causes(approximation.at_rows(chain, mode.path.knots.state)),
        0,
    )
    causes = jnp.where(
        lost & (gaps.row == culprit) & ~causes.any(), int(Cause.MODE_NOT_FOUND), causes
    )
    return _Integral(path, plan, causes)


def best_mode(chain: Chain, start: Moments) -> Mode:
    """From a filter's path, and from the one without noise. Linear dynamics need only one.

    A filter may throw a hidden state far off, onto a peak that needs implausible noise. Timid
    ones, which trust only a share of their correlations, then give further starts.
    """
    affine, values = chain.system.affine_dynamics, (~jnp.isnan(chain.sights.values)).sum()

    def attempt(best: Mode, kind: tuple[Bool[Array, ""], Scalar]) -> tuple[Mode, None]:
        guided, trust = kind
        plausible = (best.path.knots.noise**2).sum() < 2 * values + _SPARE_NOISE
        wanted = ~(best.found & (affine | ((trust < 1) & plausible)))
        unpinned = jnp.full((len(chain.gaps.row), len(chain.mean)), jnp.nan)
        pins = jax.lax.cond(
            guided & wanted, lambda: _filtered_means(chain, start, trust), lambda: unpinned
        )
        rival = jnp.where(best.found, best.path.cost, jnp.inf)
        mode = searched(chain, pins, rival, wanted)
        return select(
            ~best.found | (mode.found & (mode.path.cost < rival - 1e-6)), mode, best
        ), None

    timid = _TIMID_TRUSTS * (len(chain.mean) > 1)
    kinds = jnp.array([not affine, affine, *[True] * len(timid)]), jnp.array([1.0, 1.0, *timid])
    return jax.lax.scan(attempt, idle_mode(chain), kinds)[0]


def _filtered_means(chain: Chain, start: Moments, trust: Scalar) -> Float[Array, "M d"]:
    kept = jnp.where(np.eye(len(chain.mean), dtype=bool), 1, trust)
    method = LL(1 if chain.system.linear else _GUIDE_STEPS)

    def row(moments: Moments, fields: tuple[Gap, Sight]) -> tuple[Moments, Array]:
        mean, cov = cross(method, chain.system, fields[0], moments).moments
        predicted = Moments(mean, kept * cov)
        filtered = observe(method, chain.system, predicted, fields[1]).moments
        return filtered, filtered.mean

    return jax.lax.scan(row, start, (chain.gaps, chain.sights._replace(chance=None)))[1]
