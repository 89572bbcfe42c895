"""Models and data made from a set of features, in any units and any order.

Time is `origin + unit*tau`, and the states and the Gaussian channels are `size` times their own.
All three are parameters, so that changing them compiles nothing.
"""

import dataclasses
import functools
import os

import numpy as np

import lleest
from lleest import Data, Model, Param

FEATURES = (
    "cubic",
    "multiplicative",
    "forcing",
    "switch",
    "jump",
    "doses",
    "input",
    "counts",
    "censoring",
    "vague",
    "random",
)
# More seeds make a longer hunt.
SEEDS = range(*map(int, os.environ.get("LLEEST_HUNT", "0 2").split()))


@dataclasses.dataclass(frozen=True)
class Case:
    features: frozenset[str]
    seed: int = 0
    origin: float = 0.0
    unit: float = 1.0
    size: float = 1.0
    reversed_states: bool = False
    reversed_channels: bool = False

    @classmethod
    def drawn(cls, seed):
        chosen = np.random.default_rng(seed).random(len(FEATURES)) < 0.4
        return cls(frozenset(np.array(FEATURES)[chosen].tolist()), seed)

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def has(self, feature, text=True, otherwise=""):
        return text if feature in self.features else otherwise

    @property
    def model(self):
        return _model(Case(self.features, 0, 0, 1, 1, self.reversed_states, self.reversed_channels))

    @property
    def params(self):
        known = {
            name: Param(getattr(self, name), fixed=True) for name in ("origin", "unit", "size")
        }
        random = self.has("random", 0.3, None)
        return known | {"k": Param(0.8, lower=0, random=random), "s": Param(0.4, lower=0)}

    def data(self, series=0):
        rng, data = (
            np.random.default_rng([self.seed, series]),
            _drawn(self.features, self.seed, series),
        )
        values = np.where(rng.random(data.values.shape) < 0.15, np.nan, data.values)
        low = (values < 0.2) & [bool(self.has("censoring")), False]
        values = np.where(low, 0.2, values) * [self.size, self.has("counts", 1, self.size)]
        order = slice(None, None, -1 if self.reversed_channels else 1)
        doses = data.doses and {
            "AMT": self.size * data.doses["AMT"],
            "DUR": self.unit * data.doses["DUR"],
        }
        times = self.origin + self.unit * data.times
        return Data(
            times, values[:, order], data.inputs, data.hold, doses=doses, censored=low[:, order]
        )

    def log_jacobian(self, data):
        """What the units take off the log-likelihood."""
        dense = ~np.isnan(data.values) & (data.censored == 0)
        counts = dense.sum(0)[:: -1 if self.reversed_channels else 1]
        return (counts[0] + self.has("counts", 0, counts[1])) * np.log(self.size)


@functools.cache
def _model(case):
    drift = "-k*a + 0.5*b" + case.has("cubic", " - 0.3*a^3") + case.has("forcing", " + sin(2*tau)")
    drift += case.has("switch", " + step(tau - 3.3)") + case.has("input", " + u")
    noise = "s" + case.has("multiplicative", "*(1 + 0.2*a)")
    states = [
        f"dx = size*(({drift})/unit*dt + {noise}/sqrt(unit)*dw1)",
        "dz = size*((0.5 - b - 0.3*a)/unit*dt + 0.3/sqrt(unit)*dw2)",
    ]
    channels = [
        "y ~ Normal(x, 0.2*size)",
        case.has("counts", "n ~ Poisson(exp(1 + b))", "n ~ Normal(z + 0.5*x, 0.3*size)"),
    ]
    lines = [
        "tau = (t - origin)/unit" * ("tau" in drift),
        "a = x/size\nb = z/size",
        *states[:: -1 if case.reversed_states else 1],
        *channels[:: -1 if case.reversed_channels else 1],
        case.has("jump", "z <- 0.7*z + 0.1*x"),
    ]
    wide = case.has("vague") and not case.features & {"cubic", "counts", "multiplicative"}
    initial = {name: {"mean": "0.5*size", "sd": f"{1e5 if wide else 0.3}*size"} for name in "xz"}
    settings = {"inputs": case.has("input", ["u"], []), "doses": case.has("doses", "x", None)}
    return Model.from_equations("\n".join(lines), initial=initial, **settings)


@functools.cache
def _drawn(features, seed, series):
    case, rng = Case(features - {"vague"}), np.random.default_rng([seed, series, 1])
    times = np.cumsum(rng.uniform(0.2, 1, 14))
    inputs = case.has("input", {"u": rng.normal(size=14)}, None)
    given = np.isin(np.arange(14), [1, 6])
    doses = case.has("doses", {"AMT": given * 1.0, "DUR": (np.arange(14) == 6) * 0.7}, None)
    options = {"key": seed + 1000 * series, "inputs": inputs, "doses": doses, "steps": 32}
    return lleest.simulate(case.model, times, case.params, hold="linear", **options)
