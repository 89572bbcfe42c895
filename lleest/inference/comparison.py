"""Several fits of the same data, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lleest.inference.result import Fit
from lleest.statement.data import members_of

if TYPE_CHECKING:
    import pandas as pd


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> "pd.DataFrame":
    """AIC, BIC and likelihood-ratio tests, from the fewest parameters to the most.

    Each fit is tested against the best of those with the next fewer parameters. The test holds only
    if that model is nested in this one, and is conservative if it lies on a bound of this one.
    """
    import pandas as pd
    from scipy import stats

    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {i}": f for i, f in enumerate(fits)}
    if not named or not all(isinstance(f, Fit) and not np.ndim(f.loglik) for f in named.values()):
        raise ValueError("fits: wanted a list or a dict of single fits")
    first_name, first = next(iter(named.items()))
    for name, fit in named.items():
        if fit.nobs != first.nobs or not _same_values(fit, first):
            raise ValueError(f"fits: {name} does not score the same values as {first_name}")
    rows = {}
    for name, fit in sorted(named.items(), key=lambda item: len(item[1].names)):
        size = len(fit.names)
        row = {"parameters": size, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
        row |= {"converged": fit.converged, "against": None, "lr": np.nan, "pvalue": np.nan}
        smaller = [n for n, other in named.items() if len(other.names) < size and other.converged]
        if smaller and fit.converged:
            rival = max(smaller, key=lambda n: (len(named[n].names), named[n].loglik))
            ratio = 2 * (fit.loglik - named[rival].loglik)
            pvalue = stats.chi2.sf(ratio, size - len(named[rival].names))
            row |= {"against": rival, "lr": ratio, "pvalue": pvalue}
        rows[name] = row
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table


def _same_values(one: Fit, other: Fit) -> bool:
    a, b = (np.concatenate([d.values.ravel() for d in members_of(f.data)]) for f in (one, other))
    return np.array_equal(a[~np.isnan(a)], b[~np.isnan(b)])
