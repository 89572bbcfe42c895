"""The update for a channel with a law: the posterior's mean and covariance, by quadrature.

The law reads the state through a few linear indices. With z standard normal, the state is
mean + directions z + a rest that the law does not see, so only z is integrated over. A normal law
about an affine mean takes the rest in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lleest.methods.base import Moments
from lleest.methods.measurement import Measurement
from lleest.numerics import quadrature
from lleest.numerics.gaussian import jacobian, with_jacobian
from lleest.numerics.loops import frozen, gated, scan
from lleest.numerics.matrices import symmetrized
from lleest.numerics.quadrature import Peak, Rule
from lleest.numerics.special import LOG_ROOT_2PI
from lleest.statement.channels import Sensor
from lleest.statement.laws import Law, VonMises
from lleest.statement.system import Scalar

_NODES, _CIRCULAR_NODES = 48, 256
_REACH, _LIGHT_REACH = 7.5, 30.0  # in standard deviations of the prediction, and of the posterior
# The precision of a prior that only keeps a likelihood's own peak from running away.
_WEAK = 1e-4


class Value(NamedTuple):
    """`side` is 1 if the truth lies below `y`, -1 if above, 0 if at it, and None if it always is."""

    y: Scalar
    side: Scalar | None = None

    def log_likelihood(self, law: Law) -> Scalar:
        if self.side is None:
            return law.log_prob(self.y)
        below = self.side > 0
        return jax.lax.cond(
            self.side == 0, lambda: law.log_prob(self.y), lambda: law.log_tail(self.y, below)
        )


class Outlook(NamedTuple):
    """A prediction of the state, as one channel sees it."""

    sensor: Sensor
    mean: Float[Array, " d"]
    directions: Float[Array, "d k"]
    rest: Float[Array, "d d"]
    slope: Float[Array, " d"] | None  # of the mean of a located law

    @classmethod
    def of(cls, sensor: Sensor, moments: Moments, is_random: bool = True) -> "Outlook":
        mean, rest = moments
        count = sensor.channel.index_count * is_random
        if count > quadrature.MAX_DIMENSIONS:
            raise ValueError(
                f"observation: the law of channel {sensor.channel.place} reads {count} separate "
                f"states or sums of states, and the limit is {quadrature.MAX_DIMENSIONS}"
            )
        columns = [jnp.zeros((len(mean), 0))]
        for index in jacobian(lambda x: sensor.call("indices", x))(mean) if count else ():
            cross = rest @ index
            size = abs(moments.cov.diagonal()) @ index**2
            varies = cross @ index > 16 * jnp.finfo(mean.dtype).eps * size
            variance = jnp.where(varies, cross @ index, 1)
            gain = jnp.where(varies, cross, 0) / variance
            first = rest - jnp.outer(gain, cross)  # Joseph's form, as in the Gaussian update
            rest = symmetrized(first - jnp.outer(first @ index, gain))
            columns.append((gain * jnp.sqrt(variance))[:, None])
        slope = None
        if sensor.channel.located:
            slope = jacobian(lambda x: sensor.call("arguments", x)[0])(mean)
        return cls(sensor, mean, jnp.concatenate(columns, 1), rest, slope)

    @property
    def dimensions(self) -> int:
        return self.directions.shape[1]

    def law(self, z: Float[Array, " k"], shift: Any = 0.0) -> Law:
        """Given z. `shift` moves the mean of a located law."""
        law = self.sensor.law(self.mean + self.directions @ z)
        if isinstance(law, VonMises):
            law.centre = self.sensor.law(self.mean).arguments[0]
        if self.slope is None:
            return law
        variance = law.arguments[1] ** 2 + self.slope @ self.rest @ self.slope
        return self.sensor.channel.kind(law.arguments[0] + shift, jnp.sqrt(variance))

    def log_posterior(self, value: Value, precision: Any, z: Float[Array, " k"]) -> Scalar:
        return value.log_likelihood(self.law(z)) - precision * (z @ z) / 2


class Matched(NamedTuple):
    moments: Moments
    log_evidence: Scalar  # not finite if the value is impossible


def matched(outlook: Outlook, value: Value) -> Matched:
    k, located = outlook.dimensions, outlook.slope is not None
    rule, centre = _rule(outlook, value)

    def terms(outlook: Outlook, z: Array) -> tuple[Scalar, Array, Scalar]:
        """The log-likelihood; what to take the moments of; and the curvature in a located mean."""
        if not located:
            return value.log_likelihood(outlook.law(z)), z - centre, jnp.zeros(())

        def shifted(shift: Array) -> tuple[Scalar, Array]:
            return with_jacobian(lambda s: value.log_likelihood(outlook.law(z, s[0])), shift)

        (level, pull), (_, bend) = with_jacobian(shifted, jnp.zeros(1))
        return level, jnp.append(z - centre, pull), bend[0, 0]

    def add(sums: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], None]:
        z, log_weight = rule.node(i)
        counts = jnp.isfinite(value.log_likelihood(frozen(outlook).law(frozen(z))))
        level, point, bend = jax.tree.map(
            lambda x: jnp.where(counts, x, 0), terms(*gated(counts, (outlook, z)))
        )
        level += log_weight - z @ z / 2
        # The sums are kept relative to the largest term so far.
        top = frozen(jnp.where(counts, jnp.maximum(sums[0], level), sums[0]))
        weight = jnp.where(counts, jnp.exp(jnp.where(counts, level - top, 0)), 0)
        parts = 1, point, jnp.outer(point, point), bend
        return (
            top,
            *(
                x * jnp.exp(sums[0] - top) + weight * part
                for x, part in zip(sums[1:], parts, strict=True)
            ),
        ), None

    n, lowest = k + located, jnp.full((), -jnp.finfo(centre.dtype).max / 4)
    start = lowest, jnp.zeros(()), jnp.zeros(n), jnp.zeros((n, n)), jnp.zeros(())
    top, total, first, second, bend = jax.lax.scan(
        add, start, jnp.arange(rule.count, dtype="int32")
    )[0]
    shift, directions = first / total, outlook.directions
    spread = second / total - jnp.outer(shift, shift)
    if outlook.slope is not None:
        directions = jnp.concatenate([directions, (outlook.rest @ outlook.slope)[:, None]], 1)
        spread = spread.at[k, k].add(bend / total)
    mean = outlook.mean + directions @ (shift + jnp.pad(centre, (0, n - k)))
    cov = outlook.rest + symmetrized(directions @ spread @ directions.T)
    return Matched(Moments(mean, cov), top + jnp.log(total) - k * LOG_ROOT_2PI)


def _rule(outlook: Outlook, value: Value) -> tuple[Rule, Float[Array, " k"]]:
    """With the posterior's mode. In one dimension it also follows the likelihood's own peak."""
    k, origin = outlook.dimensions, jnp.zeros(outlook.dimensions)
    if not k:
        return Rule(1, lambda i: (origin, jnp.zeros(()))), origin
    law = outlook.law(origin)

    def peak(start: Array, own: Bool[Array, ""]) -> tuple[Array, Peak]:
        side = None if value.side is None else jnp.where(own, 0, value.side)
        inside = jnp.where(own, law.inside(value.y, 0.5), law.inside(value.y, 0.02))
        sought = Value(inside if side is None else jnp.where(side == 0, inside, value.y), side)
        precision, still = jnp.where(own, _WEAK, 1), frozen((outlook, sought))
        z = quadrature.climbed(
            lambda z: still[0].log_posterior(still[1], precision, z), start, precision
        )
        return z, quadrature.peak_near(
            lambda z: outlook.log_posterior(sought, precision, z), z, precision
        )

    if k > 1:
        mode = peak(origin, jnp.asarray(False))[1]
        return quadrature.hermite_rule(mode), frozen(mode.place)
    both = scan(peak, origin, jnp.array([False, True]))
    mode, own = (jax.tree.map(lambda field, i=i: field[i], both) for i in range(2))
    here, ends = mode.place[0], []
    peaked = (law.inside(value.y, 0.5) == value.y) & (value.side is None or value.side == 0)
    near = jax.lax.rsqrt(
        _REACH**-2 + (peaked & law.light_tailed) * (mode.root[0, 0] / _LIGHT_REACH) ** 2
    )
    for side in (-1, 1):
        end = here + side * near
        if not law.light_tailed:  # there may be more mass at the prediction, or at the value
            end = side * (
                jnp.maximum(jnp.maximum(side * here, 0), jnp.minimum(side * own.place[0], 40))
                + _REACH
            )
        ends.append(end)
    count = _CIRCULAR_NODES if isinstance(law, VonMises) else _NODES
    return quadrature.two_peak_rule((mode, own), (ends[0], ends[1]), count), frozen(mode.place)


def expected(outlook: Outlook) -> tuple[Measurement, Scalar]:
    """The law's mean made affine in the state, for one channel; and the variance of that mean."""
    k = outlook.dimensions
    rule = (
        quadrature.hermite_rule(Peak(jnp.zeros(k), jnp.eye(k)))
        if k
        else _rule(outlook, Value(outlook.mean[0]))[0]
    )

    def node(_: None, i: Array) -> tuple[None, tuple[Array, ...]]:
        z, log_weight = rule.node(i)
        mean, variance = outlook.law(z).moments()
        if outlook.slope is None:
            own, slope = with_jacobian(
                lambda x: outlook.sensor.law(x).moments(), outlook.mean + outlook.directions @ z
            )
            noise, gain = own[1], slope[0]
        else:  # the rest widens the law, and in a lognormal one scales with its mean
            gain = outlook.slope * (mean if outlook.sensor.channel.kind.support.positive else 1)
            spread = outlook.slope @ outlook.rest @ outlook.slope
            noise = variance - (
                mean**2 * jnp.expm1(spread)
                if outlook.sensor.channel.kind.support.positive
                else spread
            )
        weight = jnp.where(jnp.isfinite(mean), jnp.exp(log_weight - z @ z / 2), 0)
        return None, (weight, *(jnp.where(weight > 0, x, 0) for x in (mean, variance, noise, gain)))

    weights, means, variances, noises, gains = scan(
        node, None, jnp.arange(rule.count, dtype="int32")
    )
    weights /= weights.sum()
    mean, gain = weights @ means, weights @ jnp.nan_to_num(gains)
    between = weights @ (means - mean) ** 2
    explained = gain @ outlook.rest @ gain + ((gain @ outlook.directions) ** 2).sum()
    unexplained = jnp.maximum(between + weights @ variances - explained, 0)
    signal = between + weights @ jnp.where(variances < jnp.inf, variances - noises, 0)
    return Measurement(mean[None], gain[None], unexplained[None]), signal
