"""The content of Figures 1 to 12."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.study import Estimator, Study

Panel = tuple[str, float, int, list[Estimator]]  # parameter, gap, span, estimators


def figures(study: Study) -> Iterator[tuple[str, Figure]]:
    design, names = study.design, list(study.design.example.params)
    if design.example.exact:
        first, (refined,) = 1 if study.number == 1 else 5, design.refined_gaps
        for i, name in enumerate(names):
            grid = [[(name, g, span, ["exact", 1]) for span in design.spans] for g in design.gaps]
            yield f"{first + i}", _histograms(study, grid)
        grid = [
            [(name, refined, span, ["exact", estimator]) for name in names for span in design.spans]
            for estimator in design.approximations[1:]
        ]
        yield f"{first + len(names)}", _histograms(study, grid)
        yield "4a" if study.number == 1 else "4b", _steps(study)
    else:
        first = 9 if study.number == 3 else 11
        grid = [
            [(name, gap, design.spans[0], [estimator]) for name in names for gap in design.gaps]
            for estimator in design.approximations
        ]
        yield f"{first}", _histograms(study, grid)
        yield f"{first + 1}", _steps(study)


def _label(estimator: Estimator) -> str:
    return estimator if isinstance(estimator, str) else f"{estimator} step{'s' * (estimator > 1)}"


def _histograms(study: Study, grid: list[list[Panel]]) -> Figure:
    figure = Figure((2.7 * len(grid[0]), 1.9 * len(grid) + 0.4), layout="constrained")
    figure.suptitle(f"Example {study.number}: estimates, their mean ± sd, and the truth (dashed)")
    same_data = grid[0][0][1] == grid[1][0][1]
    rows = figure.subplots(len(grid), len(grid[0]), sharex="col" if same_data else False)
    for row, panels in zip(rows, grid, strict=True):
        for axes, panel in zip(row, panels, strict=True):
            _histogram(axes, study, *panel)
    return figure


def _histogram(
    axes: Axes, study: Study, name: str, gap: float, span: int, estimators: list[Estimator]
) -> None:
    samples = [study.estimates(name, gap, span, estimator) for estimator in estimators]
    samples = [sample[np.isfinite(sample)] for sample in samples]
    bins = np.histogram_bin_edges(np.concatenate(samples), 18)
    for i, (sample, estimator) in enumerate(zip(samples, estimators, strict=True)):
        style = {"histtype": "step"} if i else {"alpha": 0.45}
        axes.hist(sample, bins, color=f"C{i}", label=_label(estimator), **style)
        height = -0.03 * len(sample) * (i + 0.7)
        axes.errorbar(
            sample.mean(), height, xerr=sample.std(), fmt="o", color=f"C{i}", markersize=3
        )
    axes.axvline(study.design.example.params[name], color="k", linestyle="--", linewidth=1)
    axes.set_title(f"{name}, gap {gap}, T = {span}", fontsize=9)
    axes.set_yticks([])
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="x", nbins=4)
    axes.legend(fontsize=7, frameon=False, loc="upper right")


def _steps(study: Study) -> Figure:
    cases = [(gap, span) for gap in study.design.refined_gaps for span in study.design.spans]
    figure = Figure((3.8 * len(cases), 3), layout="constrained")
    figure.suptitle(f"Example {study.number}: adaptive steps per gap, mean and 5-95%")
    for axes, (gap, span) in zip(figure.subplots(1, len(cases)), cases, strict=True):
        fits = study.fits(gap, span, "adaptive")
        for kind in ("accepted", "failed"):
            times, counts = fits["times"][1:], fits[kind][:, 1:]
            axes.plot(times, counts.mean(0), label=kind)
            axes.fill_between(times, *np.quantile(counts, [0.05, 0.95], axis=0), alpha=0.25)
        axes.set(title=f"gap {gap}, T = {span}", xlabel="time", ylabel="steps")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
