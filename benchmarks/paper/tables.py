"""Tables I to VI, each cell with the paper's value after it in brackets."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from benchmarks.common import markdown
from benchmarks.paper.study import Estimator, Study

# By parameter, then by estimator, then by column, as printed in the paper.
PAPER = {
    "I": {
        "alpha": [[7.5e-3, 7.7e-3, 7.1e-3], [1.8e-3, 1.7e-3, 1.7e-3], [2.9e-4, 2.7e-4, 2.7e-4], [6.8e-5, 6.4e-5, 6.3e-5]],
        "sigma": [[3.2e-2] * 3, [1.0e-2] * 3, [2.1e-3] * 3, [5.1e-4] * 3],
    },
    "II": {
        "alpha": [[-403e-5, -433e-5, -373e-5], [-83e-5, -77e-5, -77e-5], [-4e-5, -2e-5, -2e-5], [0, 1e-5, 0], [-10e-5, -14e-5, -10e-5]],
        "sigma": [[-0.0321] * 3, [-0.0107, -0.0106, -0.0106], [-0.0021] * 3, [-0.0005] * 3, [-3e-4, -2e-4, -3e-4]],
    },
    "III": {
        "alpha": [[39e-5, 31e-5, 29e-5], [10e-5, 7e-5, 7e-5], [3e-5, 2e-5, 1e-5], [1e-5, 0, 0], [-5e-5, 2e-5, 9e-5]],
        "sigma": [[-0.0311, -0.0291, -0.0287], [-0.0067, -0.0059, -0.006], [-0.0013, -0.0012, -0.0012], [-2e-4, -1e-4, -1e-4], [0, -0.0023, -0.0106]],
        "rho": [[-2.13e-4, 2.4e-5, 3.3e-5], [-5.4e-5, 1.4e-5, 1.8e-5], [-5e-6, 1e-5, 1.1e-5], [3e-6, 6e-6, 6e-6], [2.14e-4, 2.8e-5, 9.4e-5]],
    },
    "IV": {
        "alpha": [[5.2e-4, 5.5e-4, 5.4e-4], [1.1e-4, 1.2e-4, 1.1e-4], [2.7e-5, 2.6e-5, 2.6e-5], [7.4e-6, 7.1e-6, 6.7e-6]],
        "sigma": [[4.8e-2, 4.9e-2, 4.9e-2], [9.7e-3, 1e-2, 1e-2], [1.8e-3, 1.9e-3, 1.9e-3], [3.6e-4, 3.9e-4, 3.7e-4]],
        "rho": [[8e-4, 1.3e-4, 7.5e-5], [1.9e-4, 3.7e-5, 2.5e-5], [3.9e-5, 1.3e-5, 1.1e-5], [9.9e-6, 6.6e-6, 6e-6]],
    },
    "V": {
        "alpha": [[-0.4588, -0.1403], [-0.1244, -0.0026], [-0.0336, 0.0041], [-0.0108, 0.0064]],
        "sigma": [[-0.724, -0.014], [-0.218, 0.0103], [-0.1883, 0.0104], [-0.1803, 0.0099]],
    },
    "VI": {
        "alpha": [[-0.8511, -0.274], [-0.2488, -0.0662], [-0.1887, -0.0472], [-0.155, -0.0373]],
        "sigma": [[-1.0347, -0.0239], [-0.3107, 0.0071], [-0.2857, 0.0072], [-0.2805, 0.0084]],
    },
}  # fmt: skip


def tables(study: Study) -> str:
    parts = _against_exact(study) if study.design.example.exact else [_bias(study)]
    return "\n\n".join([f"## Example {study.number}", *parts, _failures(study)])


def _short(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-") if value else "0"


def _table(
    number: str,
    study: Study,
    titles: list[str],
    cell: Callable[[str, Estimator, int], str],
    digits: Callable[[float], str],
) -> str:
    rows = [
        [name, estimator, *(f"{cell(name, estimator, j)} ({digits(x)})" for j, x in enumerate(row))]
        for name, published in PAPER[number].items()
        for estimator, row in zip(study.design.approximations, published, strict=False)
    ]
    return markdown(["parameter", "steps", *titles], rows)


def _against_exact(study: Study) -> list[str]:
    design = study.design
    (gap,), titles = design.refined_gaps, [f"T = {span}" for span in design.spans]

    def difference(name: str, estimator: Estimator, column: int) -> np.ndarray:
        case = name, gap, design.spans[column]
        return study.estimates(*case, "exact") - study.estimates(*case, estimator)

    def error(*cell: object) -> str:
        size = np.abs(difference(*cell))
        return f"{_short(np.nanmean(size))} ± {_short(np.nanstd(size))}"

    def shift(*cell: object) -> str:
        return _short(np.nanmean(difference(*cell)))

    worst = max(
        np.nanmax(
            np.abs(difference(name, "adaptive", j))
            / study.fits(gap, span, "exact")[f"{name} error"]
        )
        for name in design.example.params
        for j, span in enumerate(design.spans)
    )
    errors, shifts = ("I", "II") if study.number == 1 else ("IV", "III")
    parts = {
        errors: f"**Table {errors}.** Mean ± sd of |exact - LL|, gap {gap}.\n\n"
        + _table(errors, study, titles, error, _short),
        shifts: f"**Table {shifts}.** Mean of exact - LL, gap {gap}.\n\n"
        + _table(shifts, study, titles, shift, _short),
    }
    closing = (
        f"The worst adaptive estimate lies {worst:.3%} of a standard error from the exact one."
    )
    return [*(parts[number] for number in PAPER if number in parts), closing]


def _bias(study: Study) -> str:
    design, number = study.design, "V" if study.number == 3 else "VI"

    def bias(name: str, estimator: Estimator, column: int) -> str:
        found = study.estimates(name, design.gaps[column], design.spans[0], estimator)
        margin = np.nanstd(found) / np.sqrt(np.isfinite(found).sum())
        return f"{design.example.params[name] - np.nanmean(found):.3f} ± {margin:.3f}"

    table = _table(number, study, [f"gap {gap}" for gap in design.gaps], bias, "{:.3f}".format)
    return f"**Table {number}.** Bias (true - mean) ± its standard error, T = 30.\n\n{table}"


def _failures(study: Study) -> str:
    total, lines = 0, []
    for gap, span, estimator in study.design.cases():
        fits = study.fits(gap, span, estimator)
        total += len(fits["status"])
        counts = Counter(fits["status"][fits["status"] != "ok"])
        counts.update({kind: fits[kind].sum() for kind in ("undetermined", "on bound")})
        if +counts:
            listed = ", ".join(f"{count} {kind}" for kind, count in (+counts).items())
            lines.append(f"- gap {gap}, T = {span}, {estimator}: {listed}")
    head = f"{total} fits in {study.seconds():.0f} s. Those that failed or carry a note:"
    return "\n".join([head, "", *(lines or ["- none"])])
