"""What each command does. The docstrings are its help."""

from argparse import Namespace
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lleest
from lleest import LL, AdaptiveLL, Data, Fit, Laplace, Model, MomentODE, MonteCarlo, Particles
from lleest.cli import output
from lleest.inference.member import OneSeries
from lleest.io.equations import stated_source
from lleest.io.saved import to_bytes
from lleest.statement.checks import random_key, whole_number
from lleest.statement.data import count_series, members_of
from lleest.statement.doses import COLUMNS, SHIFT
from lleest.statement.population import has_effects

METHODS = ("ll", "adaptive", "gaussian", "linear", "montecarlo", "laplace", "particles")
_READING = """time time_unit dayfirst date_format timezone decimal missing repeated fill_inputs
censored delimiter encoding sheet""".split()  # noqa: SIM905
_STEPPED = {"ll": LL, "montecarlo": MonteCarlo, "laplace": Laplace, "particles": Particles}
_MAX_ROWS, _MAX_FORECASTS = 10_000_000, 1_000_000
_MAX_STARTS, _MAX_STEPS, _MAX_TOTAL_STEPS = 10_000, 100_000, 100_000_000


def fit(options: Namespace) -> int:
    """Fit a model file to a table."""
    output.check_destinations([options.model, options.data], options.out, options.plot)
    model, params = lleest.read_model(options.model)
    if options.by and (has_effects(params) or options.effects is not None):
        raise ValueError(f"--by fits each series alone; for random effects use --pool {options.by}")
    data = _read(options.data, model, options, by=options.by or options.pool)
    settings = {"method": _method(options), "starts": options.starts}
    members = members_of(data)
    _check_effort(options, sum(len(d.times) for d in members))
    output.say(f"fitting {sum(len(d.times) for d in members):,} rows of {len(members):,} series")
    together = partial(lleest.fit, check=options.check, effects=options.effects)
    run: Any = lleest.fit_batch if options.by else together
    result = run(model, data, params, max_iterations=options.max_iterations, **settings)
    text = output.fit_json(result) if options.json else output.fit_text(result)
    files = {options.out: to_bytes(result)} if options.out else {}
    if options.plot and np.any(result.converged):
        files[options.plot] = output.picture(result, options.plot)
    succeeded = bool(np.all(result.converged))
    print(text)
    output.write(files, replace=succeeded)
    return 0 if succeeded else 1


def simulate(options: Namespace) -> int:
    """Draw series from a model, as CSV."""
    output.check_destinations([options.model, options.like], options.out)
    with options.model.open("rb") as file:
        saved = file.read(64).lstrip().startswith(b"{")
    if saved:
        result = _loaded(options.model)
        if np.ndim(result.loglik) or any(result._parameters.layout.per_series):
            raise ValueError(f"{options.model} holds parameters for several series; wanted one set")
        model, params = result._problem.required_model(), result.as_params
    else:
        model, params = lleest.read_model(options.model)
    like = _frame(options.like, model, options) if options.like else _grid(model, *options.times)
    frames, tables, finite = members_of(like), [], True
    if (options.count or 1) * sum(len(frame.times) for frame in frames) > _MAX_ROWS:
        raise ValueError(f"--count: that is more than {_MAX_ROWS:,} rows")
    for number, frame in enumerate(frames):
        settings = {
            "count": options.count,
            "inputs": frame.inputs,
            "hold": frame.hold,
            "doses": frame.doses,
        }
        key = (
            options.seed
            if len(frames) == 1
            else jax.random.fold_in(random_key(options.seed), number)
        )
        data = lleest.simulate(model, frame.times, params, key=key, **settings)
        finite &= bool(np.isfinite(np.asarray(data.states)).all())
        for i, member in enumerate(members_of(data)):
            labels = [frame.name] * (len(frames) > 1) + [i] * data.is_batch
            tables.append(_simulated_columns(model, frame, member, labels, options.states))
    return output.emit(tables, options.out, {}, finite)


def _simulated_columns(
    model: Model, frame: Data, data: Data, labels: list[Any], states: bool
) -> output.Columns:
    clock = frame.times if data.doses is None else frame.times - data.doses[SHIFT]
    columns: output.Columns = [(_time_name(model), output.time_column(frame, clock))]
    if labels:
        label = labels[0] if len(labels) == 1 else "-".join(map(str, labels))
        columns.append(("ID" if model.doses else "series", [label] * len(clock)))
    columns += [*zip(model.outputs or (), data.values.T, strict=True), *data.inputs.items()]
    if data.doses is not None:
        taken = {name.upper() for name in data.inputs}
        columns += [(name, data.doses[name]) for name in COLUMNS if name not in taken]
    if states:
        names = (f"{name}_true" for name in model.states or ())
        columns += zip(names, np.asarray(data.states).T, strict=True)
    return columns


def forecast(options: Namespace) -> int:
    """Forecast the observations from a saved fit, as CSV."""
    output.check_destinations([options.fit, options.like], options.out, options.plot)
    result = _loaded(options.fit)
    model, tables, futures, succeeded = result._problem.required_model(), [], [], True
    if options.horizon is not None:
        whole_number("--horizon", options.horizon, most=_MAX_FORECASTS // count_series(result.data))
    if model.jump is not None and options.jumps is None:
        output.say("the model has jumps; --jumps lets them act after each forecast, as after a row")
    for i, data in enumerate(members_of(result.data)):
        one = OneSeries(result, i)
        futures.append(_future(data, model, options) | {"jumps": options.jumps})
        ahead = one.run(lleest.forecast, **futures[-1])
        if not (one.fit.converged and ahead.status):
            cause = (
                ahead.status if one.fit.converged else f"the fit did not converge: {one.fit.status}"
            )
            output.say(f"{f'series {data.name}: ' * bool(data.name)}{cause}")
            succeeded = False
            continue
        columns = [(_time_name(model), output.time_column(data, ahead.times))]
        columns += [("series", [data.name] * len(ahead.times))] * (data.name is not None)
        ends = ahead.observation_mean, *ahead.interval(options.level)
        for j, name in enumerate(result.outputs):
            columns += [
                (name + end, x[:, j]) for end, x in zip(("", "_lower", "_upper"), ends, strict=True)
            ]
        tables.append(columns)
    files = {}
    if options.plot and succeeded:
        files[options.plot] = output.picture(result, options.plot, futures, options.level)
    return output.emit(tables, options.out, files, succeeded)


def demo(options: Namespace) -> int:
    """Fit a noise-driven damped oscillator to the yearly sunspot numbers."""
    output.check_destinations([], None, options.plot)
    folder = resources.files("lleest.datasets")
    with resources.as_file(folder / "sunspots.toml") as path:
        model, params = lleest.read_model(path)
    with resources.as_file(folder / "sunspots.csv") as path:
        data = lleest.read_data(path, model)
    result = lleest.fit(model, data, params)
    print(result)
    print(f"Period of the undamped cycle: {2 * np.pi / result.params['omega']:.1f} years")
    future = {"times": data.times[-1] + np.arange(1, 23), "inputs": None}
    output.write({options.plot: output.picture(result, options.plot, [future])}, result.converged)
    return 0 if result.converged else 1


def _check_effort(options: Namespace, rows: int) -> None:
    starts = whole_number("--starts", options.starts or 1, most=_MAX_STARTS)
    steps = whole_number("--steps", options.steps or 1, most=_MAX_STEPS)
    if (options.starts or options.steps) and starts * steps * rows > _MAX_TOTAL_STEPS:
        raise ValueError(
            f"--steps, --starts: times the {rows:,} rows they make more than {_MAX_TOTAL_STEPS:,}"
        )


def _method(options: Namespace) -> Any:
    if options.method == "adaptive":
        if options.steps is not None:
            raise ValueError("--steps: the adaptive method chooses its own")
        return AdaptiveLL()
    if options.method in _STEPPED:
        return _STEPPED[options.method](steps=options.steps)
    return MomentODE(options.method, options.steps)


def _read(path: Path, model: Model, options: Namespace, **more: Any) -> Any:
    given = {name: getattr(options, name) for name in _READING}
    try:
        return lleest.read_data(path, model, **given | more)
    except ValueError as error:
        flags = [name for name in (*_READING, "by") if _asks_for(name, str(error))]
        hint = ", ".join("--" + name.replace("_", "-") for name in flags)
        raise ValueError(f"{error} (on the command line: {hint})" if flags else error) from None


def _asks_for(option: str, message: str) -> bool:
    return any(
        f"{verb} {option}{end}" in f"{message} " for verb in ("set", "option", ",") for end in " ,"
    )


def _frame(path: Path, model: Model, options: Namespace, **more: Any) -> Any:
    """The times, inputs and doses of a table; a list if it is a dosing table with several IDs."""
    return _read(path, model, options, values=[], **more)


def _grid(model: Model, first: float, last: float, gap: float) -> Data:
    _require_no_inputs(model)
    if model.doses:
        raise ValueError("the model takes doses; give a dosing table with --like")
    if not (gap > 0 and 0 <= (last - first) / gap < _MAX_ROWS):
        raise ValueError(
            f"--times: wanted FIRST <= LAST, a positive GAP, and under {_MAX_ROWS:,} rows"
        )
    times = first + gap * np.arange(int((last - first) / gap + 1e-9) + 1)
    return Data(times, np.zeros(len(times)))


def _require_no_inputs(model: Model) -> None:
    if model.inputs:
        raise ValueError(f"the model has the inputs {list(model.inputs)}; give a table with --like")


def _future(data: Data, model: Model, options: Namespace) -> dict[str, Any]:
    calendar = data.calendar
    if options.like:
        dated = {"origin": calendar.origin, "time_unit": calendar.unit} if calendar else {}
        frame = _frame(options.like, model, options, **dated)
        if isinstance(frame, list):
            frame = next((member for member in frame if member.name == data.name), None)
            if frame is None:
                raise ValueError(f"{options.like}: it has several IDs, but not {data.name}")
        if (frame.calendar is None) != (calendar is None):
            raise ValueError(f"{options.like}: wanted the data's kind of time, dates or numbers")
        return _rows_ahead(frame, data)
    _require_no_inputs(model)
    if options.at:
        times = calendar.times(options.at) if calendar else np.array(options.at, float)
    elif np.ptp(data.times) > 0:
        times = data.times[-1] + np.median(np.diff(np.unique(data.times))) * np.arange(
            1, options.horizon + 1
        )
    else:
        raise ValueError("--horizon: it needs two rows of data; use --at")
    return {"times": times, "inputs": None}


def _rows_ahead(frame: Data, data: Data) -> dict[str, Any]:
    if frame.doses is None or data.doses is None:
        return {"times": frame.times, "inputs": frame.inputs}
    times = frame.times + data.doses[SHIFT][-1]
    return {"times": times, "inputs": frame.inputs, "doses": frame.doses}


def _loaded(path: Path) -> Fit:
    result = lleest.load(path)
    if result.model is None:
        raise ValueError(f"{path} holds no equations; use lleest.load(path, model) in Python")
    return result


def _time_name(model: Model) -> str:
    source = stated_source(model)
    return str(((source and source.reading) or {}).get("time", "time"))
