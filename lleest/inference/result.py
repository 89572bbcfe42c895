"""The result of a fit, and the steps that follow from it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lleest.compiler.lanes import Engine
from lleest.estimation.objective import Objective, take
from lleest.filtering import forecasting, likelihood, smoothing
from lleest.inference import report
from lleest.inference.approximation import BiasCheck, gaussian_scoring_step
from lleest.inference.bootstrap import Bootstrap, bootstrap_at
from lleest.inference.derived import Derived, derive
from lleest.inference.estimates import Estimates
from lleest.inference.profiles import Profile, profile_at
from lleest.inference.residuals import Outcome, channel_tests
from lleest.inference.summary import Summary
from lleest.numerics.precision import fitting_arithmetic, to_numpy
from lleest.statement.checks import random_key, whole_number
from lleest.statement.data import Data
from lleest.statement.model import Model, Pinned

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimates):
    """Estimates and their uncertainty. From `fit_batch` every field has a leading axis, and
    `fits[i]` is the fit of one series.

    Attributes:
        method: the method as it was finally used.
        outputs: the names of the observed channels.
        engine: what ran the filter: its `name`, "native" or "jax", and the `reason`. None for a
            fit that was loaded.
    """

    outputs: tuple[str, ...]
    engine: Engine | None = None
    _copies: int = 1  # of each series that the search evaluated at once
    _saved_residuals: np.ndarray | None = None

    @property
    def model(self) -> Model | None:
        """None if the fit was loaded without one."""
        model = self._problem.model
        return model.model if isinstance(model, Pinned) else model

    @property
    def data(self) -> Data | Sequence[Data]:
        return self._problem.data

    @property
    def notes(self) -> list[str]:
        """What the reader of this fit should know, in sentences."""
        return report.notes_on(self)

    def summary(self, level: float = 0.95) -> Summary:
        """The table that `print` shows; a notebook shows it as HTML."""
        if self._is_batch:
            return report.batch_summary(self, level)
        known = self.converged and (self.model is not None or self._saved_residuals is not None)
        return report.single_summary(self, self._tests(None) if known else {}, level)

    @functools.cached_property
    def residuals(self) -> Float[np.ndarray, "*n M r"]:
        """Standardised innovations, NaN where nothing is scored; several series add a leading axis.

        For a value that is censored or has a law, they are randomised quantile residuals.

        Each channel is conditional on the earlier ones, as with a Cholesky factor.
        """
        residuals = self._saved_residuals
        if residuals is None:
            with self._objective() as objective:
                rows = np.sum(objective.series.present, -1).max()
                residuals = objective.residuals(np.atleast_2d(self._theta))[:, :rows]
            if isinstance(self.data, Data) and not self.data.is_batch:
                residuals = residuals[0]
        return residuals

    def residual_tests(self, lags: int | None = None) -> "pd.DataFrame":
        """Ljung-Box, Jarque-Bera, Kolmogorov-Smirnov and ARCH tests for each channel.

        `lags` is 10 by default, or a fifth of the values if that is fewer.
        """
        import pandas as pd

        if self._is_batch:
            return pd.concat(
                {i: self[i].residual_tests(lags) for i in range(len(self))}, names=["series"]
            )
        tests = self._tests(None if lags is None else whole_number("lags", lags))
        rows = [(name, *o, o.reading) for name, outcomes in tests.items() for o in outcomes]
        table = pd.DataFrame(rows, columns=["channel", *Outcome._fields, "reading"])
        return table.set_index(["channel", "test"])

    def filter(self) -> Any:
        """`lleest.filter` at the estimates."""
        return self._at_estimates(likelihood.filter)

    def smooth(self, times: Any = None) -> Any:
        """`lleest.smooth` at the estimates."""
        return self._at_estimates(smoothing.smooth, times=times)

    def forecast(
        self,
        times: Any = None,
        *,
        ahead: int | None = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Any = None,
        jumps: bool | None = None,
    ) -> Any:
        """`lleest.forecast` at the estimates. Its intervals leave out their uncertainty."""
        return self._at_estimates(
            forecasting.forecast, times=times, ahead=ahead, inputs=inputs, doses=doses, jumps=jumps
        )

    def profile(self, names: str | Sequence[str] | None = None, level: float = 0.95) -> Profile:
        """Profile likelihoods and their intervals, for all of `fit.names` or some."""
        self._require_optimum("profile")
        names = self.names if names is None else [names] if isinstance(names, str) else names
        with self._objective(copies=32) as objective:
            cov = self.with_covariance("hessian").cov
            return profile_at(objective, self._theta, cov, list(names), level)

    def bootstrap(self, count: int = 200, *, key: Any = 0) -> Bootstrap:
        """Simulate `count` data sets at the estimates, and refit them with `fit.method`."""
        self._require_optimum("bootstrap")
        with self._objective(copies=whole_number("count", count, least=2)) as objective:
            return bootstrap_at(objective, self._theta, count, random_key(key))

    def derived(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """The value of `function(params)`, written with `jax.numpy`, and its standard error."""
        with jax.enable_x64(True):
            return to_numpy(derive(function, self._parameters.layout, self._theta, self.cov))

    def check_bias(self) -> BiasCheck:
        """How many standard errors the estimates would move under the Gaussian closure.

        It takes one scoring step, at the cost of one compilation, and says whether to refit.
        """
        theta, errors, held = np.atleast_2d(self._theta, self._errors, self._findings.at_bound)
        with self._objective() as objective:
            step = gaussian_scoring_step(dataclasses.replace(objective, anchor=None), theta, ~held)
        shift = (step / errors).reshape(self._theta.shape)
        tree = self._parameters.layout.results(shift, np.zeros_like)
        return BiasCheck(tree, np.fmax.reduce(np.abs(shift), -1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as JSON, for `lleest.load`."""
        from lleest.io.saved import save  # which builds on this module

        save(self, path)

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("a single fit has no length")
        return len(self._theta)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Fit":
        if not self._is_batch:
            raise TypeError("only a batch of fits can be indexed; estimates are in fit.params")
        chosen, data = np.arange(len(self))[index], self.data
        part = (
            [data[i] for i in chosen]
            if chosen.ndim and not isinstance(data, Data)
            else data[chosen]
        )
        return dataclasses.replace(
            self,
            method=self.method.take(chosen),
            _findings=take(self._findings, chosen),
            _problem=dataclasses.replace(
                self._problem,
                data=part,
                parameters=self._parameters.of_members(chosen),
                pooled=not chosen.ndim,
            ),
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _tests(self, lags: int | None) -> dict[str, list[Outcome]]:
        columns = self.residuals.reshape(-1, len(self.outputs)).T
        return {n: list(channel_tests(z, lags)) for n, z in zip(self.outputs, columns, strict=True)}

    def _require_optimum(self, action: str) -> None:
        if self._is_batch:
            raise ValueError(f"{action} needs one fit: use fits[i].{action}()")
        if not self.converged:
            raise ValueError(f"{action} needs a fit that converged; this one has {self.status}")

    def _at_estimates(self, function: Callable[..., Any], **options: Any) -> Any:
        if self._is_batch:
            return [self[i]._at_estimates(function, **options) for i in range(len(self))]
        params = self._parameters.layout.as_stated(self._theta)
        model = self._problem.required_model()
        return function(model, self.data, params, method=self.method, **options)

    @contextlib.contextmanager
    def _objective(self, copies: int | None = None) -> Iterator[Objective]:
        """Without `copies`, it runs the code that the fit compiled."""
        with fitting_arithmetic():
            objective = self._problem.objective(self.method, copies or self._copies)
            yield (
                objective.anchored(np.atleast_2d(self._theta))
                if self.method.adaptive
                else objective
            )
