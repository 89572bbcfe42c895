import numpy as np
import pytest
from statsmodels import datasets as originals

import lleest
from lleest import LL


@pytest.mark.parametrize("name", [name for name in lleest.examples.__all__ if name != "Example"])
def test_an_example_recovers_its_true_values(name):
    example = getattr(lleest.examples, name)
    times = example.times(gap=example.gap / 10 if name.startswith(("van", "mult")) else None)
    data = lleest.simulate(example.model, times, example.params, key=0)
    fit = lleest.fit(example.model, data, example.start(), method=LL(steps=4))
    assert fit.converged
    for parameter, truth in example.params.items():
        assert abs(fit.params[parameter] - truth) < 3 * fit.stderr[parameter] < 3 * abs(truth)


@pytest.mark.parametrize(
    ("name", "source", "column", "span"),
    [
        ("sunspots", "sunspots", "SUNACTIVITY", (1700, 2008)),
        ("nile", "nile", "volume", (1871, 1970)),
        ("treasury_bill", "macrodata", "tbilrate", (1959, 2009.5)),
    ],
)
def test_a_dataset_equals_its_source(name, source, column, span):
    data = getattr(lleest.datasets, name)()
    original = getattr(originals, source).load_pandas().data[column]
    np.testing.assert_array_equal(data.values[:, 0], original)
    assert (data.times[0], data.times[-1]) == span
