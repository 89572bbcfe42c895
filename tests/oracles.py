"""Independent implementations to test against. They share no code with lleest."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats


def block_step(drift, diffusion, t, y, cov, h, order=1, expm=scipy.linalg.expm):
    """One LL step by the block matrix in the paper's appendix, with B (x) B for its B (x) B'."""
    d, xp = len(y), np if expm is scipy.linalg.expm else jnp
    f, G = drift(t, y), diffusion(t, y)
    a1, A = jax.jacfwd(drift, (0, 1))(t, y)
    b1, B = jax.jacfwd(diffusion, (0, 1))(t, y)
    if order == 2:
        a1 = a1 + jnp.einsum("ijl,jl->i", jax.hessian(drift, 1)(t, y), G @ G.T) / 2
        b1 = b1 + jnp.einsum("imjl,jl->im", jax.hessian(diffusion, 1)(t, y), G @ G.T) / 2
    f, G, a1, A, b1, B, y = map(xp.asarray, (f, G, a1, A, b1, B, y))
    a0, b0, identity = f - A @ y, G - B @ y, xp.eye(d)

    def kron_sum(a):
        return xp.kron(a, identity) + xp.kron(identity, a)

    big_a, beta4, beta5 = kron_sum(A), kron_sum(a0[:, None]), kron_sum(a1[:, None])
    for i in range(G.shape[1]):
        Bi, b0i, b1i = B[:, i], b0[:, i, None], b1[:, i, None]
        big_a = big_a + xp.kron(Bi, Bi)
        beta4 = beta4 + xp.kron(b0i, Bi) + xp.kron(Bi, b0i)
        beta5 = beta5 + xp.kron(b1i, Bi) + xp.kron(Bi, b1i)
    forcing = xp.stack(
        [
            (b1 @ b1.T).ravel(),
            (b0 @ b1.T + b1 @ b0.T).ravel() + beta5 @ y,
            (b0 @ b0.T).ravel() + beta4 @ y,
        ],
        1,
    )
    n, L, zeros = d + 2, xp.eye(d, d + 2), lambda *shape: xp.zeros(shape)
    C = xp.block([[A, a1[:, None], f[:, None]], [zeros(2, d), xp.eye(2, k=1)]])
    M = xp.block(
        [
            [big_a, beta5 @ L, beta4 @ L, forcing],
            [zeros(n, d * d), C, xp.eye(n), zeros(n, 3)],
            [zeros(n, d * d + n), C, zeros(n, 3)],
            [zeros(3, d * d + 2 * n), xp.diag(xp.array([2.0, 1.0]), 1)],
        ]
    )
    second = (cov + xp.outer(y, y)).ravel()
    u = xp.concatenate([second, zeros(n), xp.eye(n)[-1], xp.eye(3)[-1]])
    v = expm(M * h) @ u
    mean = y + v[d * d + n : d * d + n + d]
    return mean, v[: d * d].reshape(d, d) - xp.outer(mean, mean)


def block_loglik(model, times, values, params, steps):
    """The LL likelihood in JAX by `block_step`, for a model with constant noise and no gaps."""
    drift, diffusion, observe = (
        lambda t, x, f=f: f(t, x, params) for f in (model.drift, model.diffusion, model.observe)
    )

    def row(moments, fields):
        start, end, z = fields
        h = (end - start) / steps

        def step(moments, i):
            expm = jax.scipy.linalg.expm
            return block_step(drift, diffusion, start + i * h, *moments, h, expm=expm), None

        (y, cov), _ = jax.lax.scan(step, moments, jnp.arange(steps))
        C, error = jax.jacfwd(observe, 1)(end, y), z - observe(end, y)
        S = C @ cov @ C.T + model.noise_cov * jnp.eye(len(z))
        gain = jnp.linalg.solve(S, C @ cov).T
        term = jax.scipy.stats.multivariate_normal.logpdf(error, 0 * error, S)
        return (y + gain @ error, cov - gain @ C @ cov), term

    assert model.burn_in == 1
    assert not np.any(model.initial_cov)
    start = jnp.asarray(model.initial_mean), jnp.zeros((len(model.initial_mean),) * 2)
    return jax.lax.scan(row, start, (times[:-1], times[1:], values[1:]))[1].sum()


def kalman(transition, times, values, C, R, mean, cov, burn_in=0):
    """The textbook filter. `transition(k, gap)` gives (F, offset, Q) into row k."""
    total, rows = 0.0, []
    for k, z in enumerate(values):
        if k:
            F, offset, Q = transition(k, times[k] - times[k - 1])
            mean, cov = F @ mean + offset, F @ cov @ F.T + Q
        row = {"predicted_mean": mean, "predicted_cov": cov}
        row |= {"innovations": z - C @ mean, "innovation_cov": C @ cov @ C.T + R}
        seen = ~np.isnan(z)
        if seen.any():
            error, S = row["innovations"][seen], row["innovation_cov"][np.ix_(seen, seen)]
            gain = np.linalg.solve(S, C[seen] @ cov).T
            mean, cov = mean + gain @ error, cov - gain @ S @ gain.T
            if k >= burn_in:
                total += scipy.stats.multivariate_normal.logpdf(error, cov=S)
        rows.append(row | {"filtered_mean": mean, "filtered_cov": cov})
    return total, {name: np.array([row[name] for row in rows]) for name in rows[0]}


def stable_transition(A, G):
    """The exact transition of dx = A x dt + G dW, through its stationary covariance."""
    stationary = scipy.linalg.solve_continuous_lyapunov(A, -G @ G.T)

    def transition(k, gap):
        F = scipy.linalg.expm(A * gap)
        return F, np.zeros(len(A)), stationary - F @ stationary @ F.T

    return transition, stationary


def ou_loglik(times, values, rate, mean, sigma, noise_variance):
    """A stationary Ornstein-Uhlenbeck process, as one multivariate normal density."""
    cov = sigma**2 / (2 * rate) * np.exp(-rate * np.abs(times[:, None] - times))
    cov += noise_variance * np.eye(len(times))
    return scipy.stats.multivariate_normal.logpdf(values - mean, cov=cov)


def central_difference(function, x, step=1e-5):
    """The Jacobian, with the inputs along the last axis."""
    x = np.asarray(x, float)
    shifts = step * np.eye(len(x))
    return np.stack([(function(x + s) - function(x - s)) / (2 * step) for s in shifts], -1)


def gauss_hermite(function, mean, cov, nodes=8):
    """E function(x) under N(mean, cov), by a product rule on the eigenvectors."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.stack(np.meshgrid(*[np.arange(nodes)] * len(mean)), -1).reshape(-1, len(mean))
    variances, axes = jnp.linalg.eigh(cov)
    x = mean + (points[grid] * jnp.sqrt(jnp.abs(variances))) @ axes.T
    return jnp.tensordot((weights / weights.sum())[grid].prod(1), jax.vmap(function)(x), 1)
