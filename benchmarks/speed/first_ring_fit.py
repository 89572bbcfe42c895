"""One default fit of the six-state ring from a cold start. Argument: the values' file."""

import sys

import numpy as np

import lleest
from benchmarks.speed.problems import RING_START, SHAPES

if __name__ == "__main__":
    values = np.load(sys.argv[1])
    model = SHAPES["ring of 6 states"].model()
    fit = lleest.fit(model, lleest.Data(np.arange(len(values)), values), RING_START)
    print(lleest.__file__, fit.loglik)
