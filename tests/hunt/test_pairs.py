"""Every feature works with every method, or is refused by the method's name.

Features that go together share a model, so that few are compiled.
"""

import numpy as np
import pytest

import lleest
from lleest import LL, AdaptiveLL, Laplace, MomentODE, MonteCarlo, Particles
from tests.hunt.models import FEATURES, Case

METHODS = [
    LL(64, order=2),
    AdaptiveLL(),
    MomentODE("linear", 16),
    MomentODE("gaussian", 16),
    MonteCarlo(1024, 16),
    Laplace(16),
    Particles(steps=16),
]
GROUPS = {
    "events and laws": set(FEATURES) - {"vague", "random"},
    "a vague start and random effects": {"vague", "random"},
}


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("group", GROUPS)
def test_a_method_agrees_with_the_default_or_refuses(group, method):
    case = Case(frozenset(GROUPS[group]))
    arguments = case.model, case.data(), case.params
    if case.has("random") and isinstance(method, AdaptiveLL | Particles):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot be joined"):
            lleest.loglik(*arguments, method=method)
        return
    found, wanted = (lleest.loglik(*arguments, method=m) for m in (method, LL(64, order=2)))
    assert found == pytest.approx(wanted, abs=0.5)
    assert np.isfinite(found)
