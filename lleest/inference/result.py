"""The result of a fit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from lleest.checks import one_of
from lleest.estimation.layout import FreeParameters, entry_names
from lleest.estimation.objective import Objective, Structure
from lleest.inference.approximation import BiasCheck, gaussian_scoring_step
from lleest.inference.covariance import KINDS
from lleest.inference.summary import Summary
from lleest.moments.adaptive import AdaptiveLL
from lleest.moments.base import Method
from lleest.moments.ll import LL
from lleest.parameters import path_name
from lleest.status import Status

if TYPE_CHECKING:
    import pandas as pd

_MAX_TABLE_ROWS = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Estimates and their uncertainty. From `fit_batch` every field has a leading axis, and
    `fits[i]` is the fit of one series.

    Attributes:
        loglik: the log-likelihood at `params`, without any prior.
        log_prior: the sum of the priors' log-densities there; 0 without priors.
        nobs: the number of values scored.
        method: the method as it was finally used; with it, `lleest.loglik` gives `loglik` again.
        discretization_error: if the fit chose its steps, the largest error that they leave in an
            estimate, in standard errors; otherwise NaN.
        starts, starts_at_best: how many starts were searched, and how many reached this optimum.
    """

    loglik: Float[np.ndarray, "*n"]
    log_prior: Float[np.ndarray, "*n"]
    nobs: Int[np.ndarray, "*n"]
    iterations: Int[np.ndarray, "*n"]
    status: Status
    method: Method
    discretization_error: Float[np.ndarray, "*n"]
    optimizer: str
    starts: int
    starts_at_best: Int[np.ndarray, "*n"]
    covariance: str
    _theta: Float[np.ndarray, "*n p"]
    _covariances: Float[np.ndarray, "*n 3 p p"]
    _at_bound: Bool[np.ndarray, "*n p"]
    _unidentified: Bool[np.ndarray, "*n p"]
    _monte_carlo_error: Float[np.ndarray, "*n p"]
    _objective: Objective
    _structure: Structure

    @property
    def _parameters(self) -> FreeParameters:
        return self._objective.parameters

    @property
    def monte_carlo_error(self) -> PyTree:
        """How much the estimates vary with `MonteCarlo`'s random numbers; 0 for other methods."""
        errors = np.where(np.isnan(self._errors), np.nan, self._monte_carlo_error)
        return self._tree(errors, np.zeros_like)

    def check_bias(self) -> BiasCheck:
        """How many standard errors the estimates would move under the Gaussian closure.

        It takes one scoring step, at the cost of one compilation, and says whether to refit.
        """
        theta, errors = np.atleast_2d(self._theta, self._errors)
        with jax.enable_x64(True), np.errstate(all="ignore"):
            held = np.atleast_2d(self._at_bound)
            shift = gaussian_scoring_step(self._objective, theta, ~held) / errors
        shift = shift.reshape(self._theta.shape)
        return BiasCheck(self._tree(shift, np.zeros_like), np.fmax.reduce(np.abs(shift), -1))

    @property
    def cov(self) -> Float[np.ndarray, "*n p p"]:
        """The covariance of the free parameters, in the order of `names`."""
        return self._covariances[..., KINDS.index(self.covariance), :, :]

    def with_covariance(self, covariance: str) -> "Fit":
        """The same fit with "hessian", "fisher" or "sandwich" errors. Nothing is refitted."""
        one_of("covariance", covariance, KINDS)
        return dataclasses.replace(self, covariance=covariance)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters, entry by entry, in JAX's order: the keys of a dict are sorted."""
        return self._parameters.names

    @property
    def params(self) -> PyTree:
        """The estimates, as plain values in the tree that was given."""
        return self._tree(self._theta, lambda value: value)

    @property
    def stderr(self) -> PyTree:
        """Standard errors in the same tree: 0 if fixed; NaN on a bound, if not identified, or
        without convergence."""
        return self._tree(self._errors, np.zeros_like)

    @property
    def converged(self) -> Bool[ArrayLike, "*n"]:
        """True only at a checked optimum."""
        return self.status.ok if self._is_batch else bool(self.status.ok)

    @property
    def at_bound(self) -> Any:
        """The names of the parameters that lie on a bound; for a batch, a list of such tuples."""
        return self._named(self._at_bound)

    @property
    def unidentified(self) -> Any:
        """The names of the parameters that the data do not determine, like `at_bound`."""
        return self._named(self._unidentified)

    @property
    def aic(self) -> Float[np.ndarray, "*n"]:
        return 2 * len(self.names) - 2 * self.loglik

    @property
    def bic(self) -> Float[np.ndarray, "*n"]:
        return len(self.names) * np.log(np.maximum(self.nobs, 1)) - 2 * self.loglik

    def conf_int(self, level: float = 0.95) -> PyTree:
        """Wald intervals cut at the bounds: the tree of `params`, with a last axis (low, high)."""
        ends = (self._tree(end, lambda value: value) for end in self._interval(level))
        return jax.tree.map(
            lambda low, high: np.stack([low, high], -1) if eqx.is_inexact_array(low) else low, *ends
        )

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """One row per free parameter; for a batch, indexed by series and parameter."""
        import pandas as pd

        lower, upper = self._interval(level)
        columns = {"estimate": self._theta, "stderr": self._errors, "lower": lower, "upper": upper}
        columns["note"] = self._remarks
        index: pd.Index = pd.Index(self.names, name="parameter")
        if self._is_batch:
            index = pd.MultiIndex.from_product([pd.RangeIndex(len(self), name="series"), index])
            columns["converged"] = np.repeat(self.converged, len(self.names))
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)

    def summary(self, level: float = 0.95) -> Summary:
        """The table that `print` shows; a notebook shows it as HTML."""
        return self._batch_summary(level) if self._is_batch else self._single_summary(level)

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("a single fit has no length")
        return len(self._theta)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Fit":
        if not self._is_batch:
            raise TypeError("only a batch of fits can be indexed; estimates are in fit.params")
        shared = ("method", "optimizer", "starts", "covariance", "_objective", "_structure")
        fields = {k: v[index] for k, v in vars(self).items() if k not in shared}
        objective = self._objective.select(np.atleast_1d(np.arange(len(self))[index]))
        pooled = objective.members.shape[1] > 1
        method = self.method if pooled else self.method.take(index)
        return dataclasses.replace(self, **fields, method=method, _objective=objective)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _is_batch(self) -> bool:
        return self._theta.ndim == 2

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal(axis1=-2, axis2=-1))

    @property
    def _remarks(self) -> np.ndarray:
        on_lower = self._parameters.bounds.nearest(self._theta) == self._parameters.bounds.lower
        return np.select(
            [self._at_bound & on_lower, self._at_bound, self._unidentified],
            ["on lower bound", "on upper bound", "not identified"],
            "",
        )

    def _tree(self, vector: np.ndarray, fixed: Any) -> PyTree:
        def for_each_series(value: np.ndarray) -> np.ndarray:
            return np.array(np.broadcast_to(fixed(value), (*vector.shape[:-1], *value.shape)))[()]

        return self._parameters.layout.tree(vector.copy(), for_each_series)

    def _named(self, mask: np.ndarray) -> Any:
        if mask.ndim == 2:
            return [self._named(row) for row in mask]
        return tuple(self.names[i] for i in np.flatnonzero(mask))

    def _interval(self, level: float) -> list[np.ndarray]:
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise ValueError(f"level: got {level!r}, wanted a probability such as 0.95")
        half = ndtri((1 + level) / 2) * self._errors
        return [np.clip(self._theta + side * half, *self._parameters.bounds) for side in (-1, 1)]

    def _fixed_rows(self, columns: int) -> list[list[str]]:
        layout = self._parameters.layout
        leaves = zip(jax.tree.leaves_with_path(layout.template), layout.free, strict=True)
        return [
            [name, f"{value:.6g}", *[""] * (columns - 3), "fixed"]
            for (path, leaf), free in leaves
            if not free and eqx.is_inexact_array(leaf)
            for name, value in zip(entry_names(path_name(path), leaf.shape), leaf.flat, strict=True)
        ]

    def _table(self, titles: list[str], columns: list[np.ndarray], remarks: Any) -> list[list[str]]:
        rows = [
            [name, *(f"{value:.6g}" for value in values), str(remark)]
            for name, remark, *values in zip(self.names, remarks, *columns, strict=True)
        ]
        rows += self._fixed_rows(len(titles) + 2)
        if len(rows) > _MAX_TABLE_ROWS:
            rest = f"{len(rows) - _MAX_TABLE_ROWS} more in to_frame()"
            rows = [*rows[:_MAX_TABLE_ROWS], ["...", *[""] * len(titles), rest]]
        return [["parameter", *titles, ""], *rows]

    def _single_summary(self, level: float) -> Summary:
        outcome = "yes" if self.converged else "NO"
        facts = [
            ("method", repr(self.method)),
            ("converged", f"{outcome} ({self.optimizer}, {self.iterations} iterations)"),
            ("observations", str(self.nobs)),
            ("log-likelihood", f"{self.loglik:.4f}"),
            ("AIC, BIC", f"{self.aic:.3f}, {self.bic:.3f}"),
            ("covariance", self.covariance),
        ]
        if self._parameters.layout.has_priors:
            facts.insert(4, ("log-prior", f"{self.log_prior:.4f}"))
        if self.discretization_error > 0:
            facts.append(("step error", f"{self.discretization_error:.1%} of a standard error"))
        if self.starts > 1:
            facts.append(("starts", f"{self.starts_at_best} of {self.starts} reached this optimum"))
        titles = ["estimate", "std err", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.3g}]"]
        columns = [self._theta, self._errors, *self._interval(level)]
        if self._monte_carlo_error.any():
            titles.insert(2, "MC err")
            columns.insert(2, self._monte_carlo_error)
        return Summary("lleest fit", facts, self._table(titles, columns, self._remarks), self.notes)

    @property
    def notes(self) -> list[str]:
        """What the reader of this fit should know, in sentences."""
        if self._is_batch:
            return [] if self.status else self.status.message.splitlines()[1:]
        notes = [] if self.converged else [f"Not converged: {self.status.message}"]
        if self.at_bound:
            notes.append(
                f"On a bound: {_listed(self.at_bound)}. A standard error does not apply there; "
                "the others are those with it fixed."
            )
        if self.unidentified:
            notes.append(
                f"Not identified: {_listed(self.unidentified)}. Other values fit these data as "
                "well. Fix one of them, or simplify the model."
            )
        linearised = (
            isinstance(self.method, LL | AdaptiveLL) and not self._structure.linear_in_state
        )
        if self.converged and linearised:
            notes.append("On a nonlinear SDE, LL can be biased: fit.check_bias() says by how much.")
        return notes

    def _batch_summary(self, level: float) -> Summary:
        import pandas as pd

        good = np.asarray(self.converged)
        facts = [
            ("method", repr(self.method)),
            ("converged", f"{good.sum()} of {len(self)} ({self.optimizer})"),
            ("covariance", self.covariance),
        ]
        estimates, tails = pd.DataFrame(self._theta[good]), ((1 - level) / 2, (1 + level) / 2)
        columns = [estimates.mean(), estimates.std(), *(estimates.quantile(q) for q in tails)]
        columns.insert(2, pd.DataFrame(self._errors[good]).median())
        counts = zip(self._at_bound.sum(0), self._unidentified.sum(0), strict=True)
        labels = "on a bound", "not identified"
        remarks = [
            ", ".join(f"{n} {label}" for n, label in zip(pair, labels, strict=True) if n)
            for pair in counts
        ]
        titles = ["mean", "sd", "median std err", *(f"{q:.1%}" for q in tails)]
        table = self._table(titles, [column.to_numpy() for column in columns], remarks)
        return Summary("lleest fits: estimates over the converged series", facts, table, self.notes)


def _listed(names: tuple[str, ...], shown: int = 8) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more
