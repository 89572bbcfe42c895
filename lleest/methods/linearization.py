"""The linear SDE that stands in for the model during one LL step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lleest.methods.base import Gap
from lleest.numerics.derivatives import frozen
from lleest.numerics.gaussian import jacobian
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import Tensor, Unrolled, dense, entrywise, is_constant, largest, like
from lleest.statement.system import Scalar, System

_POWERS = 8


class Linearization(NamedTuple):
    """dD = (f + A D + a s) ds + sum_i (g_i + B_i D + b_i s) dW_i, for D = x(t + s) - mean(t).

    `B` is None for additive noise; `a` and `b` are None if nothing changes with time. A noise that
    reaches only k states is stored as those k entries, which `reach[i]` maps back to the d states.
    """

    f: Tensor  # (d,)
    A: Tensor  # (d, d)
    a: Tensor | None  # (d,)
    g: Tensor  # (m, k)
    B: Tensor | None  # (m, k, d)
    b: Tensor | None  # (m, k)
    reach: np.ndarray | None  # (m, k, d), or None when k = d

    def scaled(self, h: Any) -> "Linearization":
        """The same SDE with time measured in units of `h`."""
        root = jnp.sqrt(h)
        factors = h, h, h * h, root, root, h * root, None
        return Linearization(
            *(x if x is None or w is None else x * w for x, w in zip(self, factors, strict=True))
        )

    def moved(self, shift: Tensor, elapsed: Any) -> "Linearization":
        """The same SDE, centred `shift` away in state and `elapsed` later."""
        f, g = self.f + self.A @ shift, self.g
        if self.B is not None:
            g = g + self.B @ shift
        if self.a is not None and self.b is not None:
            f, g = f + self.a * elapsed, g + self.b * elapsed
        return self._replace(f=f, g=g)

    def as_arrays(self) -> "Linearization":
        return Linearization(*(None if x is None else dense(x) for x in self[:-1]), self.reach)  # type: ignore[arg-type,call-arg]

    def summed(self, blocks: Tensor) -> Tensor:
        """The (d, d) sum over the noises of their (k, k) blocks."""
        if self.reach is None:
            return blocks.sum(0)
        states = self.reach.shape[-1]
        if blocks.shape[-1] == 1:
            return jnp.diag(blocks[:, 0, 0] @ self.reach[:, 0])
        return self.reach.reshape(-1, states).T @ (blocks @ self.reach).reshape(-1, states)

    def spread(self, gain: Tensor, cov: Tensor) -> Tensor:
        """sum_i gain_i cov gain_i'."""
        return self.summed(gain @ cov @ gain.mT)

    def speed(self) -> Scalar:
        """How fast the covariance can change: about the spectral radius of its equation."""
        drift = abs(self.A)
        if self.B is None:
            return 2 * _radius(drift)
        noise = self.noise_gain()
        return 2 * _radius(drift + noise) + _radius(noise) ** 2

    def noise_gain(self) -> Tensor:
        """The size of B, entry by entry, over all the noises."""
        assert self.B is not None
        if self.reach is not None:
            return jnp.sqrt(jnp.einsum("mki,mkj->ij", self.reach, self.B**2))
        return abs(self.B[0]) if len(self.g) == 1 else entrywise(_root, (self.B * self.B).sum(0))


def speed_at(A: Tensor, sde: Linearization | None = None) -> Scalar:
    """The covariance's rate per unit of time, for the drift Jacobian `A` and the noise of `sde`."""
    A, sde = frozen((A, sde))
    rate = 2 * _radius(abs(A))
    if sde is not None and sde.B is not None:
        rate = rate + _radius(sde.noise_gain()) ** 2
    return jnp.asarray(rate, float)


def _root(value: Any) -> Any:
    return value**0.5 if is_constant(value) else jnp.sqrt(value)


def _radius(matrix: Tensor) -> Any:
    """An upper bound on the spectral radius of a non-negative matrix, little moved by units."""
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) == 2:
        half_sum = (matrix[0, 0] + matrix[1, 1]) / 2
        half_gap = (matrix[0, 0] - matrix[1, 1]) / 2
        return half_sum + _root(half_gap**2 + matrix[0, 1] * matrix[1, 0])

    def multiply(vector: Tensor, _: None = None) -> tuple[Tensor, Scalar]:
        vector = matrix @ vector
        size = jnp.maximum(largest(vector), 1e-30)
        return vector * (1 / size), size

    vector = like(matrix, np.ones(len(matrix)))
    if not isinstance(matrix, Unrolled):
        return jnp.exp(jnp.log(jax.lax.scan(multiply, vector, length=_POWERS)[1]).mean())
    sizes = []
    for _ in range(_POWERS):
        vector, size = multiply(vector)
        sizes.append(size)
    while len(sizes) > 1:  # their geometric mean, for less than logarithms cost
        sizes = [jnp.sqrt(a * b) for a, b in zip(sizes[::2], sizes[1::2], strict=True)]
    return sizes[0]


def linearize(system: System, gap: Gap, offset: Any, mean: Tensor, order: int) -> Linearization:
    """The order-1 or order-2 Itô-Taylor expansion at `mean`, `offset` into the gap."""
    t, u = gap.at(offset)
    rows, reach = _sparse_layout(system)
    drift, diffusion = system.guarded(system.drift), system.guarded(system.diffusion)
    curved = order == 2 and not system.linear and system.noises > 0

    def fields(t: Scalar, x: Array, u: Any) -> tuple[Array, Array]:
        f, G = drift(t, x, u), diffusion(t, x, u)
        return f, G.T if rows is None else G.T[np.arange(system.noises)[:, None], rows]

    def along(x: Array, direction: Any) -> Any:
        return jax.jvp(lambda x: fields(t, x, u), (x,), (direction,))[1]

    def expand(x: Float[Array, " d"]) -> Any:
        f, g = fields(t, x, u)
        A, B = jacobian(lambda x: fields(t, x, u))(x)
        trends = []
        if system.time_varying and gap.slopes is None:
            trends.append(jax.jvp(lambda t: fields(t, x, u), (t,), (jnp.ones_like(t),))[1])
        elif system.time_varying:
            rates = jnp.ones_like(t), gap.slopes
            trends.append(jax.jvp(lambda t, u: fields(t, x, u), (t, u), rates)[1])
        if curved:
            second = jax.vmap(lambda v: jax.jvp(lambda x: along(x, v), (x,), (v,))[1])
            trends.append([term.sum(0) / 2 for term in second(diffusion(t, x, u).T)])
        a, b = (sum(terms) for terms in zip(*trends, strict=True)) if trends else (None, None)
        return f, A, a, g, B if system.multiplicative else None, b

    return Linearization(*evaluate(expand, mean), reach)  # type: ignore[call-arg]


def _sparse_layout(system: System) -> tuple[np.ndarray | None, np.ndarray | None]:
    if system.noise_rows is None:
        return None, None
    width = max(map(len, system.noise_rows))
    rows = np.zeros((system.noises, width), int)
    reach = np.zeros((system.noises, width, system.states), np.float32)
    for noise, reached in enumerate(system.noise_rows):
        rows[noise, : len(reached)] = reached
        reach[noise, np.arange(len(reached)), reached] = 1
    return rows, reach
