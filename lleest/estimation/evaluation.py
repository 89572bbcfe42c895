"""The compiled core of a fit: the likelihood and its derivatives for a chunk of lanes."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lleest.estimation.layout import Layout
from lleest.filtering.robust import score_weights
from lleest.filtering.scan import Innovations, run_filter
from lleest.methods.base import Method
from lleest.numerics.compilation import compiled
from lleest.numerics.derivatives import Mode
from lleest.numerics.precision import AnyArray
from lleest.statement.binding import bind
from lleest.statement.model import Model
from lleest.statement.series import Series
from lleest.statement.status import Status


class Evaluation(NamedTuple):
    """The cost is minus the log-likelihood. Reverse mode leaves the two matrices out."""

    cost: Any  # (k,)
    gradient: Any  # (k, p)
    fisher: Any  # (k, p, p), the expected Hessian given the past
    score_spread: Any  # (k, p, p), the sum of outer products of the rows' gradients
    status: Status
    residuals: Any = None  # (k, M, r), standardised


@compiled
def evaluate_chunk(
    model: Model,
    series: Series,
    layout: Layout,
    method: Method,
    theta: Float[AnyArray, "k p"],
    anchor: Float[AnyArray, "k p"] | None,
    reverse: bool,
) -> Evaluation:
    system = bind(model, layout.template, series.channels, series.interpolated)
    mode = Mode.REVERSE if reverse else Mode.FAST

    def innovations(theta: Array, series: Series, method: Method, anchor: Any) -> Innovations:
        here = dataclasses.replace(system, params=layout.tree(theta), mode=mode)
        anchor = None if anchor is None else layout.tree(anchor)
        return run_filter(here, series, method, anchor=anchor)[0]

    def over_lanes(function: Any, theta: Array) -> Any:
        axes = 0, series.batch_axes(), method.batch_axes(), 0
        return eqx.filter_vmap(function, in_axes=axes)(theta, series, method, anchor)

    if reverse:

        def cost(theta: Array, *problem: Any) -> tuple[Array, Innovations]:
            result = innovations(theta, *problem)
            return -result.loglik(system.student_t), result

        (value, result), gradient = over_lanes(jax.value_and_grad(cost, has_aux=True), theta)
        return Evaluation(value, gradient, None, None, result.status, result.standardized())

    def moving(theta: Array) -> tuple[tuple[Array, Array], Innovations]:
        result = over_lanes(innovations, theta)
        return (result.errors, result.variances), result

    def along(direction: Float[Array, " p"]) -> Any:
        tangent = jnp.broadcast_to(direction, theta.shape)
        return jax.jvp(moving, (theta,), (tangent,), has_aux=True)[1:]

    # Directions outside, lanes inside: the lanes then fill the vector registers.
    (d_errors, d_variances), result = jax.vmap(along, out_axes=(0, None))(jnp.eye(theta.shape[1]))
    scale = jax.lax.rsqrt(result.variances)
    z, d_location, d_spread = result.errors * scale, d_errors * scale, d_variances * scale**2
    weight, on_location, on_spread = score_weights(z, system.student_t)
    scores = (weight * z * d_location + (1 - weight * z**2) * d_spread / 2).sum(-1)

    def gram(rows: Array) -> Array:
        return jnp.einsum("ikm,jkm->kij", *[rows.reshape(*rows.shape[:2], -1)] * 2)

    return Evaluation(
        cost=-jax.vmap(lambda lane: lane.loglik(system.student_t))(result),
        gradient=scores.sum(-1).T,
        fisher=on_location * gram(d_location) + on_spread * gram(d_spread) / 2,
        score_spread=gram(scores),
        status=result.status,
        residuals=result.standardized(),
    )


@compiled
def prior_terms(layout: Layout, theta: Float[AnyArray, "k p"]) -> tuple[AnyArray, ...]:
    """The priors' part of the cost, of its gradient, and of the curvature that guides steps."""

    def terms(theta: Array) -> tuple[Array, Array, Array]:
        value, gradient = jax.value_and_grad(layout.log_prior)(theta)
        return -value, -gradient, jnp.diag(jnp.abs(jax.hessian(layout.log_prior)(theta).diagonal()))

    return jax.vmap(terms)(theta)
