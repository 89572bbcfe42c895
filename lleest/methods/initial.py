"""The moments at the first time: as given, or stationary."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lleest.methods.base import Moments
from lleest.numerics.covariance import as_matrix, is_covariance
from lleest.numerics.matrices import diagonal, symmetrized
from lleest.statement.series import Series
from lleest.statement.status import Cause, first_cause
from lleest.statement.system import Inputs, Scalar, System

Vector = Float[Array, " d"]

_SETTLING_STEPS = 200
_MAX_STATIONARY_STATES = 64  # the covariance comes from d^2 linear equations


def initial_moments(system: System, series: Series) -> tuple[Moments, Int[Array, ""]]:
    """The moments, and a `Cause`."""
    inputs = {name: column[0] for name, column in series.inputs.items()}
    mean, cov, cause = _initial_arrays(system, series.times[0], inputs)
    return Moments(mean, symmetrized(cov)), cause


def _initial_arrays(system: System, t: Scalar, u: Inputs) -> tuple[Vector, Array, Int[Array, ""]]:
    if system.base is not None:
        base = system.base.holding(system.params, system.base.numbers)
        state, spread, cause = _initial_arrays(base, t, u)
        return *_with_observation(lambda x: base.observe(t, x, u), state, spread), cause
    mean, cov = system.initial_mean(), system.initial_cov()
    valid, found = jnp.asarray(True), jnp.asarray(True)
    if mean is not None:
        valid &= jnp.all(jnp.isfinite(mean))
    if cov is not None:
        valid &= is_covariance(cov)
    if mean is None or cov is None:
        if system.states > _MAX_STATIONARY_STATES:
            raise ValueError(
                f'"stationary" solves for at most {_MAX_STATIONARY_STATES} states, and the model '
                f"has {system.states}; give the initial state as values"
            )
        guess = jnp.ones(system.states) if mean is None else mean
        rest, settled = _equilibrium(lambda x: system.drift(t, x, u), guess, system.linear)
        spread, stable = _stationary_cov(system, t, rest, u, mean_only=cov is not None)
        found = settled & stable
        mean, cov = rest if mean is None else mean, spread if cov is None else cov
    cause = first_cause((~valid, Cause.BAD_INITIAL_STATE), (~found, Cause.NO_STATIONARY_STATE))
    return mean, as_matrix(cov), cause


def _with_observation(observe: Callable[[Vector], Array], mean: Vector, cov: Array) -> Moments:
    """The joint moments of a Gaussian x and observe(x), expanded to second order."""
    stacked = jnp.concatenate([jnp.eye(len(mean)), jax.jacfwd(observe)(mean)])
    bent = jax.hessian(observe)(mean) @ cov
    expected = observe(mean) + jnp.trace(bent, axis1=1, axis2=2) / 2
    extra = jnp.pad(jnp.einsum("aij,bji->ab", bent, bent) / 2, (len(mean), 0))
    return Moments(jnp.concatenate([mean, expected]), stacked @ cov @ stacked.T + extra)


def _equilibrium(
    drift: Callable[[Vector], Vector], guess: Vector, linear: bool
) -> tuple[Vector, Bool[Array, ""]]:
    """A root of `drift`, and whether it is one."""

    def newton(x: Vector, damping: Array | float = 0.0) -> Vector:
        return jnp.linalg.solve(damping * jnp.eye(len(x)) - jax.jacfwd(drift)(x), drift(x))

    if linear:
        root = newton(jnp.zeros_like(guess))
        return root, jnp.all(jnp.isfinite(root))

    def settle(carry: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], None]:
        # Implicit Euler steps that grow into Newton's: they follow the flow to a stable root.
        # A step is refused where it would outrun an instability, or leave the drift's domain.
        x, damping = carry
        growth = jnp.max(diagonal(jax.jacfwd(drift)(x)))
        damping = jnp.maximum(damping, 2 * growth * (len(x) == 1))
        moved = x + newton(x, damping)
        fine = jnp.all(jnp.isfinite(drift(moved)))
        return (jnp.where(fine, moved, x), damping * jnp.where(fine, 0.7, 4)), None

    rate = 2 * jnp.max(jnp.abs(jax.jacfwd(drift)(guess)).sum(1))
    start = guess, jnp.where(rate > 0, rate, 1)
    (root, _), _ = jax.lax.scan(settle, start, length=_SETTLING_STEPS)
    # Two Newton steps from a constant give the root its exact first three derivatives.
    root = jax.lax.stop_gradient(root)
    root = root + newton(root)
    last = newton(root)
    tolerance = jnp.finfo(root.dtype).eps ** 0.5
    return root + last, jnp.all(jnp.abs(last) <= tolerance * (jnp.abs(root) + tolerance))


def _stationary_cov(
    system: System, t: Scalar, x: Vector, u: Inputs, mean_only: bool
) -> tuple[Float[Array, "d d"], Bool[Array, ""]]:
    """Solve A V + V A' + sum (B V B' + g g') = 0 at `x`, and say whether the solution attracts."""
    d = len(x)
    identity = jnp.eye(d)
    A, G = jax.jacfwd(system.drift, 1)(t, x, u), system.diffusion(t, x, u)
    operator = jnp.kron(A, identity) + jnp.kron(identity, A)
    if system.multiplicative and not mean_only:
        B = jax.jacfwd(system.diffusion, 1)(t, x, u)
        operator += jnp.einsum("imj,kml->ikjl", B, B).reshape(d * d, d * d)
    # The equation is stable exactly if forcing it with the identity gives a covariance.
    forcings = jnp.stack([G @ G.T, identity], -1).reshape(d * d, 2)
    solutions = jnp.linalg.solve(-operator, forcings).reshape(d, d, 2)
    solutions = (solutions + solutions.swapaxes(0, 1)) / 2
    return solutions[..., 0], is_covariance(solutions[..., 1])
