"""What a fit found of its random effects."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lleest.estimation.layout import FreeParameters
from lleest.inference.findings import Findings
from lleest.statement.data import Data
from lleest.statement.parameters import is_param, path_name, with_own_leaves
from lleest.statement.population import Population

if TYPE_CHECKING:
    import pandas as pd

ByName = dict[str, Any]
_STEP = 1e-30
_SEED = 0x5EED_EFFE  # unlikely to be that of the user's own simulation


class Spread(NamedTuple):
    sd: ByName
    corr: "pd.DataFrame"


@dataclasses.dataclass(frozen=True, eq=False)
class RandomEffects:
    """The dicts are by the parameters' names. Effects are on the scale of the search.

    Attributes:
        sd, corr: of the effects between series. `corr` is a table with a row and a column for each.
        stderr: theirs, as `stderr.sd` and `stderr.corr`: 0 if fixed, and NaN on a bound.
        effects, effects_stderr: each series' most likely effect, and its uncertainty if the
            estimates are right. Their first axis runs over the series.
        values: each series' own value of the parameter.
        shrinkage: by what share the standard deviation of `effects` falls short of `sd`.
    """

    sd: ByName
    corr: "pd.DataFrame"
    stderr: Spread
    shrinkage: ByName
    effects: ByName = dataclasses.field(repr=False)
    effects_stderr: ByName = dataclasses.field(repr=False)
    values: ByName = dataclasses.field(repr=False)
    _series: list[Any] = dataclasses.field(repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each series, and its value, effect and standard error for each parameter."""
        import pandas as pd

        parts = {"value": self.values, "effect": self.effects, "stderr": self.effects_stderr}
        columns = {
            (kind, name): column
            for kind, part in parts.items()
            for name, column in zip(self.corr.index, side_by_side(part, 1).T, strict=True)
        }
        return pd.DataFrame(columns, pd.Index(self._series, name="series"))


def side_by_side(by_name: ByName, axes: int = 0) -> Float[np.ndarray, "*n q"]:
    """The entries along one last axis, after these many others."""
    return np.concatenate([np.reshape(x, (*np.shape(x)[:axes], -1)) for x in by_name.values()], -1)


def random_effects(
    parameters: FreeParameters, findings: Findings, cov: np.ndarray, data: Any
) -> RandomEffects:
    import pandas as pd

    population, effects = parameters.population_at(findings.theta), findings.effects
    assert effects is not None
    assert findings.effects_cov is not None
    nodes = jax.tree.leaves_with_path(parameters.stated, is_leaf=is_param)

    def named(leaves: dict[int, np.ndarray]) -> ByName:
        shapes = {i: nodes[i][1].value.shape[nodes[i][1].per_series :] for i in leaves}
        return {
            path_name(nodes[i][0]): x.reshape((*x.shape[:-1], *shapes[i]))[()]
            for i, x in leaves.items()
        }

    def split(vector: Any) -> ByName:
        return named(population.by_leaf(vector))

    def spread(flat: np.ndarray) -> Spread:
        names, size = list(population.names), population.size
        return Spread(split(flat[:size]), pd.DataFrame(flat[size:].reshape(size, -1), names, names))

    observed = effects[~np.isnan(effects).any(1)]
    with np.errstate(all="ignore"):
        scatter = observed.std(0, ddof=1) if len(observed) > 1 else np.nan
        shrinkage = np.where(population.sd > 0, 1 - scatter / population.sd, np.nan)
    names = [None] * len(effects) if isinstance(data, Data) else [d.name for d in data]
    return RandomEffects(
        *spread(_flat_spread(population)),
        spread(_spread_errors(parameters, findings.theta, cov)),
        split(shrinkage),
        split(effects),
        split(np.sqrt(abs(findings.effects_cov.diagonal(axis1=1, axis2=2)))),
        named(_individual_leaves(parameters, findings)),
        [i if name is None else name for i, name in enumerate(names)],
    )


def _flat_spread(population: Population) -> Float[np.ndarray, "*k q+q*q"]:
    root = population.correlation_root
    corr = np.where(np.eye(population.size), 1, root @ root.mT)
    return np.concatenate([population.sd, corr.reshape(*root.shape[:-2], -1)], -1)


def _spread_errors(parameters: FreeParameters, theta: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """By the delta method. An imaginary step gives an exact derivative."""
    moved = parameters.population_at(theta + 1j * _STEP * np.eye(len(theta)))
    slopes = _flat_spread(moved).imag.T / _STEP
    undefined = ((slopes != 0) & np.isnan(cov.diagonal())).any(1)
    variances = (slopes @ np.nan_to_num(cov) * slopes).sum(1)
    return np.where(undefined, np.nan, np.sqrt(abs(variances)))


def _individual_leaves(parameters: FreeParameters, findings: Findings) -> dict[int, np.ndarray]:
    population, layout = parameters.population_at(findings.theta), parameters.layout
    leaves = jax.tree.leaves(layout.tree(findings.theta))
    typical = {
        i: np.reshape(leaves[i], (*np.shape(leaves[i])[: layout.per_series[i]], -1))
        for i in population.places
    }
    return population.individual(typical, findings.effects)


def individual_params(parameters: FreeParameters, findings: Findings) -> PyTree:
    stated = parameters.layout.as_stated(findings.theta)
    return with_own_leaves(stated, _individual_leaves(parameters, findings))


def with_drawn_effects(findings: Findings) -> Findings:
    """Each series' effects drawn given its values, with the same numbers on every call.

    The most likely ones absorb some of the noise, which would fail the residuals of a right model.
    """
    assert findings.effects is not None
    assert findings.effects_cov is not None
    values, vectors = np.linalg.eigh(findings.effects_cov)
    root = vectors * np.sqrt(abs(values))[:, None] @ vectors.mT
    draws = np.random.default_rng(_SEED).standard_normal(findings.effects.shape)
    return findings._replace(effects=findings.effects + np.vecdot(root, draws[:, None]))
