"""The command that forecasts. Its docstring is its help."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

import lleest
from lleest import Data, Model
from lleest.cli import output, reading, tables
from lleest.inference.member import OneSeries
from lleest.statement.calendar import Calendar
from lleest.statement.checks import at, whole_number
from lleest.statement.data import count_series, members_of
from lleest.statement.doses import SHIFT

_MAX_FORECASTS = 1_000_000


def forecast(options: Namespace) -> int:
    """Forecast the observations from a saved fit, as a table."""
    out = tables.destination(options.out)
    output.check_destinations([options.fit, options.like], out, options.plot)
    result = reading.saved_fit(options.fit)
    model, parts, futures, succeeded = result._problem.required_model(), [], [], True
    if options.horizon is not None:
        whole_number("--horizon", options.horizon, most=_MAX_FORECASTS // count_series(result.data))
    if model.jump is not None and options.jumps is None:
        output.say("the model has jumps; --jumps lets them act after each forecast, as after a row")
    members = members_of(result.data)
    like = options.like and reading.table_after(members[0], options.like, model, options, values=[])
    for i, data in enumerate(members):
        one = OneSeries(result, i)
        futures.append(_future(data, like, model, options) | {"jumps": options.jumps})
        ahead = one.run(lleest.forecast, **futures[-1])
        if not (one.fit.converged and ahead.status):
            cause = (
                ahead.status if one.fit.converged else f"the fit did not converge: {one.fit.status}"
            )
            output.say(f"{f'series {data.name}: ' * bool(data.name)}{cause}")
            succeeded = False
            continue
        columns = [(tables.time_header(model), tables.time_column(data, ahead.times))]
        columns += [("series", [data.name] * len(ahead.times))] * (data.name is not None)
        ends = ahead.observation_mean, *ahead.interval(options.level)
        for j, name in enumerate(result.outputs):
            columns += [
                (name + end, x[:, j]) for end, x in zip(("", "_lower", "_upper"), ends, strict=True)
            ]
        parts.append(columns)
    files = {}
    if options.plot and succeeded:
        files[options.plot] = output.picture(result, options.plot, futures, options.level)
    return tables.emit(parts, out, files, succeeded)


def _future(data: Data, like: Any, model: Model, options: Namespace) -> dict[str, Any]:
    if isinstance(like, list):
        like = next((member for member in like if member.name == data.name), None)
        if like is None:
            raise ValueError(f"{options.like}: it has several IDs, but not {data.name}")
    if like is not None:
        return _rows_ahead(like, data)
    reading.require_no_inputs(model)
    with at("--at" if options.at else "--horizon"):
        times = _stated(data.calendar, options) if options.at else _following(data, options.horizon)
    return {"times": times, "inputs": None}


def _stated(calendar: Calendar | None, options: Namespace) -> np.ndarray:
    if calendar is None:
        try:
            return np.array(options.at, float)
        except ValueError:
            raise ValueError(
                f"got {options.at}, wanted numbers, as the data has no dates"
            ) from None
    given = {name: getattr(options, name) for name in ("dayfirst", "date_format")}
    if options.dayfirst is None:
        del given["dayfirst"]
    if options.dayfirst is None and options.date_format is None:
        del given["date_format"]
    if options.timezone and options.timezone != calendar.timezone:
        raise ValueError("the data was not read in this --timezone; write each date's UTC offset")
    return dataclasses.replace(calendar, **given).times(options.at)


def _following(data: Data, count: int) -> np.ndarray:
    times = np.unique(data.times)
    if len(times) < 2:
        raise ValueError("it needs two rows of data; use --at")
    by_calendar = None if data.calendar is None else data.calendar.following(times, count)
    evenly = times[-1] + np.median(np.diff(times)) * np.arange(1, count + 1)
    return evenly if by_calendar is None else by_calendar


def _rows_ahead(frame: Data, data: Data) -> dict[str, Any]:
    if frame.doses is None or data.doses is None:
        return {"times": frame.times, "inputs": frame.inputs}
    times = frame.times + data.doses[SHIFT][-1]
    return {"times": times, "inputs": frame.inputs, "doses": frame.doses}
