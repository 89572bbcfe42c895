"""Tables I to VI, each cell with the paper's value after it in brackets."""

import json
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import markdown
from benchmarks.paper.study import Estimator, Study

# By table, then by parameter, then by estimator, then by column, as printed in the paper.
PAPER = json.loads(Path(__file__).with_name("published.json").read_text())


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
