"""One island of particles through one series.

Each noise is drawn under the feedback that Laplace's method finds, and parents are chosen by what
it expects of the later values too. A tenth of the particles ignore both, which bounds the weights
wherever that approximation is poor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lleest.filtering.laplace.chain import Chain, Index, at_row, chain_for
from lleest.filtering.laplace.evidence import best_mode
from lleest.filtering.laplace.newton import planned
from lleest.filtering.observing import sights_of
from lleest.filtering.particles.guidance import Guide, drawn, normal
from lleest.filtering.passes import Wanted
from lleest.methods.base import Moments
from lleest.methods.gaps import laid_out
from lleest.methods.initial import initial_moments
from lleest.methods.particles import Particles
from lleest.numerics.loops import for_each, repeat
from lleest.numerics.matrices import symmetrized
from lleest.numerics.ordering import leading_count
from lleest.statement.series import Series
from lleest.statement.system import Scalar, System

States = Float[Array, "n d"]
Logs = Float[Array, " n"]

_FREE = 0.1


class Island(NamedTuple):
    """Each field but the first three has an axis over the rows. Weights are as logarithms."""

    log_total: Scalar
    log_burn_in: Scalar  # that of the unscored rows alone
    initial_cause: Int[Array, ""]
    causes: Int[Array, " M"]
    log_totals: Float[Array, " M"]  # of the values so far
    # Of the weights by which parents are chosen, and of their squares, on that row's own scale.
    log_sums: Float[Array, " M"]
    log_squares: Float[Array, " M"]
    log_priors: Float[Array, " M"] | None = None  # the total weight before the row
    predicted: Moments | None = None
    filtered: Moments | None = None
    smoothed: Moments | None = None
    line: Float[Array, "M d"] | None = None  # the ancestors of one particle, chosen by its weight


class _Swarm(NamedTuple):
    states: States
    log_weights: Logs  # whose mean, not sum, estimates the likelihood so far
    log_ratios: Logs  # of the guided law of its noises since the last row to their own


def run_island(system: System, series: Series, method: Particles, wanted: Wanted) -> Island:
    system, gaps = laid_out(system, series)
    sights, (start, cause) = sights_of(system, series, False), initial_moments(system, series)

    def run(values: Array, key: Array) -> Island:
        chain = chain_for(method, system, gaps, sights._replace(values=values), start)
        return _Run(chain, start, method.island_size(len(values)), key, wanted).through_rows()

    key = method.random_key()
    if not system.burn_in:
        return run(sights.values, key)._replace(initial_cause=cause)
    first = jnp.where(gaps.row[:, None] < system.burn_in, sights.values, jnp.nan)
    both = jax.lax.map(
        lambda x: run(x[0], jax.random.fold_in(key, x[1])),
        (jnp.stack([sights.values, first]), jnp.arange(2)),
    )
    whole = jax.tree.map(lambda field: field[0], both)
    return whole._replace(log_burn_in=both.log_total[1], initial_cause=cause)


class _Run:
    def __init__(self, chain: Chain, start: Moments, size: int, key: Array, wanted: Wanted) -> None:
        self.chain, self.size, self.key, self.records = chain, size, key, wanted >= Wanted.RECORD
        self.path = best_mode(chain, start).path
        self.plan = planned(chain, self.path, jnp.zeros(()))
        self.guided = self.plan.is_convex & jnp.isfinite(self.path.cost)
        self.numbers = jnp.arange(size, dtype=jnp.int32)

    def through_rows(self) -> Island:
        chain, rows = self.chain, self.chain.gaps.row
        free = self._free(self.key)
        draws = normal(jax.random.fold_in(self.key, len(chain.mean)), (self.size, len(chain.mean)))

        def born(fields: tuple[Array, Array]) -> tuple[Array, Scalar]:
            centre = self.path.first.noise + self.plan.first.step
            noise, ratio = drawn(self.plan.first, centre, *fields, self.guided)
            return chain.mean + chain.root @ noise, ratio

        states, ratios = for_each(born, (draws, free))
        unguided = chain.mean + draws @ chain.root.T

        def row(swarm: _Swarm, number: Index) -> tuple[_Swarm, Any]:
            key = jax.random.fold_in(jax.random.fold_in(self.key, 2**30), number)
            own = jnp.where(number > 0, self._free(key), free)
            if self.records:
                return self._row(
                    swarm, number, key, own, jnp.where(number > 0, swarm.states, unguided)
                )
            idle = (
                (log_mean(swarm.log_weights), jnp.log(1.0 * self.size), jnp.log(1.0 * self.size)),
                None,
            )
            return jax.lax.cond(
                number <= chain.last_row,
                lambda: self._row(swarm, number, key, own, None),
                lambda: (swarm, idle),
            )

        (totals, *sums), kept = jax.lax.scan(
            row, _Swarm(states, jnp.zeros(self.size), ratios), rows
        )[1]
        at_rows = self.path.knots.state[chain.knots - 1 :: chain.knots]
        causes = jnp.where(rows <= chain.last_row, chain.causes(at_rows), 0)
        island = Island(
            totals[jnp.maximum(chain.last_row, 0)],
            jnp.zeros(()),
            jnp.int32(0),
            causes,
            totals,
            *sums,
        )
        if kept is None:
            return island
        priors, predicted, filtered, *lines = kept
        smoothed, line = self._smoothed(*lines)
        return island._replace(
            log_priors=priors, predicted=predicted, filtered=filtered, smoothed=smoothed, line=line
        )

    def _free(self, key: Array) -> Bool[Array, " n"]:
        """Spread evenly, from a random offset."""
        spots = jax.random.uniform(jax.random.fold_in(key, 2**29)) + 0.6180339887 * self.numbers
        return jax.lax.optimization_barrier(spots - jnp.floor(spots) < _FREE)

    def _row(
        self, swarm: _Swarm, row: Index, key: Array, free: Array, blind: States | None
    ) -> tuple[_Swarm, Any]:
        chain, end = self.chain, (row + 1) * self.chain.knots - 1
        states, ratios = self._moved(row, key, swarm.states, swarm.log_ratios, free)
        guided, control = self.guided & (row <= chain.last_row), at_row(self.plan.controls, end)

        def weighed(fields: tuple[Array, Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            x, log_weight, ratio = fields
            log_weight -= jnp.logaddexp(jnp.log(_FREE), jnp.log1p(-_FREE) + ratio)
            log_weight -= jnp.where(chain.has_values[row], chain.cost(end, x), 0)
            log_weight = jnp.where(jnp.isfinite(log_weight + x.sum()), log_weight, -jnp.inf)
            offset = x - self.path.knots.state[end]
            promise = -offset @ (control.later_slope + control.later_curvature @ offset / 2)
            return log_weight, log_weight + jnp.where(guided & jnp.isfinite(promise), promise, 0)

        logs, promising = for_each(weighed, (states, swarm.log_weights, ratios))
        total, outlook = log_mean(logs), log_mean(promising)
        shares = (
            _FREE * jnp.exp(logs - total) + (1 - _FREE) * jnp.exp(promising - outlook)
        ) / self.size
        # The values of this row alone set the scale on which islands are compared for a collapse.
        before = log_mean(swarm.log_weights)
        scale = total - before + jnp.log(1.0 * self.size)
        found = total, scale, 2 * scale + jnp.log((shares**2).sum())
        edges = jnp.cumsum(shares)
        spots = (
            (self.numbers + jax.random.uniform(jax.random.fold_in(key, 2**28)))
            / self.size
            * edges[-1]
        )
        parents = for_each(
            lambda spot: jnp.minimum(
                leading_count(lambda i: edges[i] <= spot, self.size), self.size - 1
            ),
            spots,
        )
        carried = jnp.where(
            total > -jnp.inf, (logs - jnp.log(shares * self.size))[parents], -jnp.inf
        )
        after = _Swarm(states[parents], carried, jnp.zeros(self.size))
        if blind is None:
            return after, (found, None)
        unguided = self._moved(row, key, blind, ratios, jnp.ones(self.size, bool))[0]
        priors = jnp.where(row > 0, swarm.log_weights, 0)
        return after, (
            found,
            (
                log_mean(priors),
                _moments(unguided, priors),
                _moments(states, logs),
                states,
                logs,
                parents,
            ),
        )

    def _moved(
        self, row: Index, key: Array, states: States, ratios: Logs, free: Array
    ) -> tuple[States, Logs]:
        chain, count = self.chain, self.chain.knots_in(row)

        def knot(i: Index, carry: tuple[States, Logs]) -> tuple[States, Logs]:
            place = (row + 1) * chain.knots - count + i
            guide = Guide(chain, self.path, place, at_row(self.plan.controls, place))
            guided = self.guided & chain.is_used(place)

            def one(fields: tuple[Array, ...]) -> tuple[Array, Scalar]:
                x, ratio, draw, is_free = fields
                noise, own = drawn(guide.control, guide.centre(x), draw, is_free, guided)
                return chain.move(place, x, noise), ratio + own

            draws = normal(jax.random.fold_in(key, i), (self.size, chain.noises))
            return for_each(one, (*carry, draws, free))

        return repeat(count, knot, (states, ratios))

    def _smoothed(
        self, states: Float[Array, "M n d"], logs: Float[Array, "M n"], parents: Int[Array, "M n"]
    ) -> tuple[Moments, Float[Array, "M d"]]:
        """Along the ancestors of the particles at the last value, and along those of one."""
        last = self.chain.last_row
        edges = jnp.cumsum(jnp.exp(logs[-1] - log_mean(logs[-1])))
        spot = jax.random.uniform(jax.random.fold_in(self.key, 2**27)) * edges[-1]
        picked = jnp.minimum(leading_count(lambda i: edges[i] <= spot, self.size), self.size - 1)

        def back(carry: tuple[Array, Array], fields: tuple[Array, ...]) -> tuple[Any, Any]:
            (lines, one), (row, x, own, chosen) = carry, fields
            lines = jnp.where(row >= last, self.numbers, chosen[lines])
            one = jnp.where(row == len(logs) - 1, one, chosen[one])
            weights = jnp.where(row >= last, own, logs[jnp.maximum(last, 0)])
            return (lines, one), (_moments(x[lines], weights), x[one])

        return jax.lax.scan(
            back, (self.numbers, picked), (self.chain.gaps.row, states, logs, parents), reverse=True
        )[1]


def log_mean(logs: Array) -> Array:
    """Of their exponentials, along the first axis."""
    top = logs.max(0)
    top = jnp.where(top > -jnp.inf, top, 0)
    return top + jnp.log(jnp.exp(logs - top).mean(0))


def _moments(states: States, logs: Logs) -> Moments:
    logs = jnp.where(jnp.isfinite(states.sum(1)), logs, -jnp.inf)
    weights = jnp.exp(logs - log_mean(logs)) / len(logs)
    states = jnp.where(weights[:, None] > 0, states, 0)
    mean = weights @ states
    return Moments(mean, symmetrized((states - mean).T @ ((states - mean) * weights[:, None])))
