"""cd-dynamax's extended Kalman filter for a lleest model with constant observation noise."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import inference_ekf


def loglik(model: Any, times: np.ndarray, steps: int, forward: bool) -> Callable[..., jax.Array]:
    """A function of (params, values), with Dopri5 at `steps` per gap and the least `max_steps`."""
    d = len(model.initial_mean)
    adjoint = diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(steps + 1)
    solver = {"dt0": (times[1] - times[0]) / steps, "max_steps": steps + 1, "adjoint": adjoint}
    settings = inference_ekf.EKFHyperParams(diffeqsolve_settings=solver)

    def value(p: dict, values: jax.Array) -> jax.Array:
        def part(function: Callable[..., Any]) -> SimpleNamespace:
            return SimpleNamespace(f=lambda x=None, u=None, t=None: function(t, x, p))

        def constant(array: Any) -> SimpleNamespace:
            return part(lambda t, x, p: jnp.asarray(array))

        def diffusion(t: Any, x: jax.Array, p: dict) -> jax.Array:
            G = model.diffusion(t, x, p)
            return G if G.ndim == 2 else jnp.diag(G)

        noises = diffusion(0.0, jnp.zeros(d), p).shape[1]
        system = SimpleNamespace(
            initial=SimpleNamespace(
                mean=constant(model.initial_mean), cov=constant(model.initial_cov * np.eye(d))
            ),
            dynamics=SimpleNamespace(
                drift=part(model.drift),
                diffusion_coefficient=part(diffusion),
                diffusion_cov=constant(np.eye(noises)),
            ),
            emissions=SimpleNamespace(
                emission_function=part(model.observe),
                emission_cov=constant(model.noise_cov * np.eye(values.shape[-1])),
            ),
        )
        return inference_ekf.extended_kalman_filter(
            system, values, jnp.asarray(times)[:, None], settings, output_fields=[], warn=False
        ).marginal_loglik

    return value


def with_gradient(function: Callable[..., jax.Array], forward: bool) -> Callable[..., Any]:
    if not forward:
        return jax.value_and_grad(function)
    return lambda *args: jax.jacfwd(lambda *a: (function(*a),) * 2, has_aux=True)(*args)[::-1]


def cost(value: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Example 3 in (alpha, log sigma)."""
    return lambda x, values: -value({"alpha": x[0], "sigma": jnp.exp(x[1])}, values)


def scipy_fitter(value: Callable[..., jax.Array], forward: bool) -> Callable[..., np.ndarray]:
    objective = jax.jit(with_gradient(cost(value), forward))

    def fit(start: np.ndarray, batch: np.ndarray) -> np.ndarray:
        options = {"jac": True, "method": "L-BFGS-B", "options": {"gtol": 1e-4}}
        return np.array([scipy.optimize.minimize(objective, start, z, **options).x for z in batch])

    return fit


def optimistix_fitter(value: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    import optimistix

    def one(start: jax.Array, values: jax.Array) -> jax.Array:
        # Per observation, so that its first step has a sensible length.
        mean_cost = lambda x, z: jnp.nan_to_num(cost(value)(x, z) / len(z), nan=jnp.inf)  # noqa: E731
        solver = optimistix.BFGS(rtol=1e-4, atol=1e-4)
        return optimistix.minimise(
            mean_cost, solver, start, values, max_steps=25, throw=False
        ).value

    return jax.jit(jax.vmap(one, (None, 0)))
