"""One series out of a fit, for what draws or forecasts them one at a time."""

from collections.abc import Callable
from typing import Any

from lleest.inference.result import Fit
from lleest.statement.data import members_of
from lleest.statement.parameters import of_one_series, per_series_flags, plain_values


class OneSeries:
    """One series of a single fit, a pooled fit or a batch, with the estimates that apply to it."""

    def __init__(self, fit: Fit, index: int) -> None:
        members = members_of(fit.data)
        if not 0 <= index < len(members):
            raise ValueError(f"index: got {index}, but the fit has {len(members)} series")
        self.data, self.fit = members[index], fit[index] if fit._is_batch else fit
        own = self.fit._own_params
        self.params = of_one_series(plain_values(own), per_series_flags(own), index)
        self.method = fit.method.take(index)

    def run(self, function: Callable[..., Any], **options: Any) -> Any:
        model = self.fit._problem.required_model()
        return function(model, self.data, self.params, method=self.method, **options)
