"""What must change no result, over generated models. `LLEEST_HUNT="2 50"` runs those seeds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lleest
from lleest import LL, Data, Laplace, MomentODE, MonteCarlo, Particles
from tests.hunt.models import SEEDS, Case

METHODS = LL(), MomentODE(), MomentODE("linear", 24), Laplace(8), MonteCarlo(64, 8), Particles(256)


@pytest.fixture(scope="module", params=SEEDS)
def drawn(request):
    case = Case.drawn(request.param)
    methods = [m for m in METHODS if not (case.has("random") and m.whole_path)]
    return case, methods[request.param % len(methods)]


def value(case, method, data=None):
    data = case.data() if data is None else data
    return lleest.loglik(case.model, data, case.params, method=method) + case.log_jacobian(data)


@settings(max_examples=6)
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-1e5, 1e5))
def test_units_and_the_origin_of_time(drawn, log_unit, log_size, origin):
    case, method = drawn
    changed = case.but(unit=10**log_unit, size=10**log_size, origin=origin * 10**log_unit)
    assert value(changed, method) == pytest.approx(value(case, method), abs=1e-6)


def test_the_order_of_states_and_channels(drawn):
    case, method = drawn
    if isinstance(method, MonteCarlo | Particles):  # their random numbers go by place
        method = LL()
    changed = case.but(reversed_states=True, reversed_channels=True)
    assert value(changed, method) == pytest.approx(value(case, method), abs=1e-6)


def test_an_empty_row_and_an_added_forecast_time(drawn):
    case, method = drawn
    case, method = case.but(features=case.features - {"jump"}), MomentODE("linear", step_size=0.01)
    data, place = case.data(), 4

    def widened(column, entry=0.0):
        return np.insert(column, place, entry, axis=0)

    middle = data.times[place - 1 : place + 1].mean()
    inputs = {n: widened(u, np.interp(middle, data.times, u)) for n, u in data.inputs.items()}
    doses = data.doses and {name: widened(data.doses[name]) for name in ("AMT", "DUR")}
    rows = widened(data.times, middle), widened(data.values, np.nan), inputs, data.hold
    longer = Data(*rows, doses=doses, censored=widened(data.censored))
    assert value(case, method, longer) == pytest.approx(value(case, method), abs=1e-6)

    def ahead(offsets):
        future = {n: np.full(len(offsets), u[-1]) for n, u in data.inputs.items()}
        arguments = case.model, data, case.params, data.times[-1] + np.array(offsets)
        return lleest.forecast(*arguments, inputs=future, method=method).state_cov[-1]

    np.testing.assert_allclose(ahead([0.37, 2]), ahead([2]), atol=1e-7)


def test_a_batch_equals_its_members_in_any_order_and_the_jax_path(drawn, without_native):
    case, method = drawn
    data = [case.data(i) for i in range(3)]
    singles = [lleest.loglik(case.model, d, case.params, method=method) for d in data]
    together = lleest.loglik(case.model, data[::-1], case.params, method=method)
    np.testing.assert_allclose(together[::-1], singles, atol=1e-7)
    with without_native():
        on_jax = lleest.loglik(case.model, data[0], case.params, method=method)
    assert on_jax == pytest.approx(singles[0], abs=1e-7)


@pytest.mark.filterwarnings("ignore:Integrating the effects:lleest.FitWarning")
def test_a_fit_in_other_units_and_orders_and_from_a_file(drawn, tmp_path):
    case, method = drawn
    changed = case.but(unit=3600, size=1e-4, origin=1.7e9)
    fit, other = (
        lleest.fit(c.model, [c.data(i) for i in order], c.params, method=method, check=False)
        for c, order in ((case, range(6)), (changed, range(5, -1, -1)))
    )
    share = 0.3 if isinstance(method, Particles) else 1e-3
    for name in "ks":
        assert other.params[name] == pytest.approx(fit.params[name], abs=share * fit.stderr[name])
        assert other.stderr[name] == pytest.approx(fit.stderr[name], rel=share)
    fit.save(tmp_path / "fit.json")
    again = lleest.load(tmp_path / "fit.json")
    assert str(again) == str(fit)
    found = lleest.loglik(again.model, again.data, again.params, method=again.method)
    assert found.sum() == pytest.approx(fit.loglik, abs=1e-6)
