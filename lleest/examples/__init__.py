"""Ready models with their true parameters.

The first four are Examples 1 to 4 of J.C. Jimenez, "Approximate continuous-discrete filters for
the estimation of diffusion processes from partial and noisy observations".

    example = lleest.examples.van_der_pol_frequency
    data = lleest.simulate(example.model, example.times(), example.params, key=0)
    fit = lleest.fit(example.model, data, example.start())
"""

from lleest.examples.models import (
    Example,
    additive,
    cir,
    multiplicative,
    ornstein_uhlenbeck,
    van_der_pol_frequency,
    van_der_pol_input,
)

__all__ = [
    "Example",
    "additive",
    "cir",
    "multiplicative",
    "ornstein_uhlenbeck",
    "van_der_pol_frequency",
    "van_der_pol_input",
]
