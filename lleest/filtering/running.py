"""One pass over one series, by whichever machinery its method needs."""

from typing import Any

from lleest.filtering.laplace.evidence import integrate_path
from lleest.filtering.particles.pooling import pooled
from lleest.filtering.passes import Innovations, Smoother, Wanted
from lleest.filtering.scan import filter_moments
from lleest.methods.base import Method
from lleest.methods.laplace import seeks_a_mode
from lleest.methods.particles import Particles
from lleest.statement.series import Series
from lleest.statement.system import System


def run_filter(
    system: System,
    series: Series,
    method: Method,
    wanted: Wanted = Wanted.LIKELIHOOD,
    guide: System | None = None,
    smoother: Smoother | None = None,
) -> tuple[Innovations, Any]:
    """The innovations and, if `wanted`, a `Record` of every row, which a `smoother` adds to.

    An adaptive method chooses its steps on the `guide`: by default the system itself.
    """
    if isinstance(method, Particles) and method.islands is not None:
        return pooled(system, series, method, wanted)
    if seeks_a_mode(method, system, series):
        return integrate_path(system, series, method, wanted)
    return filter_moments(system, series, method, wanted, guide, smoother)
