"""The Gaussian model that touches the true one at the mode, filtered and smoothed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lleest.filtering.crossing import cross
from lleest.filtering.laplace.chain import Chain, Index
from lleest.filtering.laplace.newton import Control, Knot, Path, Plan, expansion
from lleest.filtering.observing import observations, observe
from lleest.filtering.passes import Pass, Record
from lleest.methods.base import Moments
from lleest.numerics.covariance import lower_root
from lleest.numerics.gaussian import jacobian
from lleest.numerics.loops import for_each, frozen, select
from lleest.numerics.matrices import absolute, diagonal, solve_lower, symmetrized
from lleest.statement.system import Scalar


class Rows(NamedTuple):
    predicted: Moments
    filtered: Moments
    log_evidence: Float[Array, "*M"]


def at_rows(chain: Chain, by_knot: Any) -> Any:
    return jax.tree.map(lambda field: field[chain.knots - 1 :: chain.knots], by_knot)


def _slopes(chain: Chain, path: Path, place: Index, noise: Array) -> tuple[Array, Array]:
    """In the state before, and in the noise."""
    d, point = len(chain.mean), jnp.append(path.before(place), noise)
    gains = jacobian(lambda z: chain.move(place, z[:d], z[d:]))(point)
    return gains[:, :d], gains[:, d:]


def filtered(chain: Chain, path: Path) -> Rows:
    """About the path, the dynamics count as linear and the costs as quadratic and convex."""

    def advance(moments: Moments, fields: tuple[Index, Knot]) -> tuple[Moments, Rows]:
        place, knot = fields

        def moved() -> Moments:
            A, B = _slopes(chain, path, place, knot.noise)
            mean = knot.state + A @ (moments.mean - path.before(place)) - B @ knot.noise
            return Moments(mean, symmetrized(A @ moments.cov @ A.T + B @ B.T))

        predicted = jax.lax.cond(chain.is_used(place), moved, lambda: moments)
        after, log_evidence = jax.lax.cond(
            chain.is_seen(place),
            lambda: _updated(chain, place, knot.state, predicted),
            lambda: (predicted, jnp.zeros(())),
        )
        return after, Rows(predicted, after, log_evidence)

    start = Moments(chain.mean, symmetrized(chain.root @ chain.root.T))
    return at_rows(chain, jax.lax.scan(advance, start, (chain.places, path.knots))[1])


def _updated(chain: Chain, place: Index, mode: Array, predicted: Moments) -> tuple[Moments, Scalar]:
    cost, slope, curvature = expansion(lambda x: chain.cost(place, x), mode)
    curvature += absolute(frozen(curvature)) - frozen(curvature)
    offset, root = predicted.mean - mode, lower_root(predicted.cov)
    precision = lower_root(jnp.eye(len(mode)) + symmetrized(root.T @ curvature @ root))
    spread = solve_lower(precision, root.T)
    pull = spread @ (slope + curvature @ offset)
    cost += offset @ (slope + curvature @ offset / 2) - pull @ pull / 2
    after = Moments(predicted.mean - pull @ spread, symmetrized(spread.T @ spread))
    return after, -cost - jnp.log(diagonal(precision).prod())


def _smoothed(chain: Chain, path: Path, plan: Plan) -> Moments:
    """The mode, and the blocks of the inverse of the whole Hessian."""

    def advance(cov: Array, fields: tuple[Index, Knot, Control]) -> tuple[Array, Array]:
        place, knot, control = fields

        def moved() -> Array:
            A, B = _slopes(chain, path, place, knot.noise)
            closed, added = A + B @ control.feedback, B @ control.whitener.T
            return symmetrized(closed @ cov @ closed.T + added @ added.T)

        after = jax.lax.cond(chain.is_used(place), moved, lambda: cov)
        return after, after

    root = chain.root @ plan.first.whitener.T
    covs = jax.lax.scan(
        advance, symmetrized(root @ root.T), (chain.places, path.knots, plan.controls)
    )[1]
    return at_rows(chain, Moments(path.knots.state, covs))


def recorded(chain: Chain, path: Path, plan: Plan, rows: Rows) -> Pass:
    """After the last value there is no path, so the smoothed state is predicted onward."""
    method, system = chain.method, chain.system

    def onward(moments: Moments, fields: Any) -> tuple[Moments, Moments]:
        gap, smoothed = fields
        beyond = gap.row > chain.last_row
        state = jax.lax.cond(
            beyond, lambda: cross(method, system, gap, moments).moments, lambda: smoothed
        )
        return state, state

    def row(fields: Any) -> Pass:
        gap, sight, own, smoothed = fields
        predicted, after = select(gap.row > chain.last_row, (smoothed, smoothed), own[:2])
        seen = observe(method, system, predicted, sight)
        expected = observations(method, system, sight.time, sight.inputs, predicted)
        steps = jnp.asarray(method.steps_in(system, gap) * gap.active, int)
        record = Record(predicted, after, expected, steps, 0 * steps, smoothed)
        return Pass(seen.errors, seen.variances, seen.cause, record, seen.terms, seen.residuals)

    start = Moments(chain.mean, symmetrized(chain.root @ chain.root.T))
    smoothed = jax.lax.scan(onward, start, (chain.gaps, _smoothed(chain, path, plan)))[1]
    return for_each(row, (chain.gaps, chain.sights, rows, smoothed))
