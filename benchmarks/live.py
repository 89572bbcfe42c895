"""One more row by `Live`, against filtering everything again: python -m benchmarks.live"""

from functools import partial

import numpy as np

import lleest
from benchmarks.common import best_times, machine, markdown
from lleest import LL, Data, Live, examples


def main() -> None:
    example, method, rows = examples.van_der_pol_input, LL(16), []
    for count in (100, 10_000, 1_000_000):
        data = lleest.simulate(
            example.model, np.arange(count + 1) / 2, example.params, key=0, steps=16
        )
        live = Live(
            example.model, Data(data.times[:-1], data.values[:-1]), example.params, method=method
        )
        one = partial(live.updated, Data(data.times[-1:], data.values[-1:]))
        everything = partial(lleest.filter, example.model, data, example.params, method=method)
        np.testing.assert_allclose(one().loglik, everything().loglik, rtol=1e-10)
        rows.append([f"{count:,}", *(f"{1e3 * x:,.1f}" for x in best_times(one, everything))])
    print(machine())
    print(markdown(["rows so far", "`updated`, ms", "`filter` on all, ms"], rows))


if __name__ == "__main__":
    main()
