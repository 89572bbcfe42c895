"""One fit of Example 3 from a cold start. Arguments: the side, the values' file, the steps."""

import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def main(side: str, path: str, steps: str) -> None:
    import lleest
    from benchmarks.speed.problems import START, VAN_DER_POL

    values = np.load(path)
    times = np.arange(len(values), dtype=float)
    if side == "lleest":
        method = lleest.MomentODE("linear", int(steps))
        data = lleest.Data(times, values)
        fit = lleest.fit(VAN_DER_POL, data, START, method=method, starts=1, check=False)
        print(fit.params["alpha"])
    else:
        from benchmarks.speed import peer

        fit = peer.scipy_fitter(peer.loglik(VAN_DER_POL, times, int(steps), True), True)
        print(fit(np.array([START["alpha"], np.log(START["sigma"].value)]), [values])[0, 0])


if __name__ == "__main__":
    main(*sys.argv[1:])
