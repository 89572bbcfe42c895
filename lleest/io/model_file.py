"""A model and its parameters from a TOML file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from lleest.estimation.layout import checked_entries
from lleest.io.language.equations import Source, build_model
from lleest.io.language.expressions import suggestion
from lleest.io.text import decodings
from lleest.statement.calendar import TIME_UNITS
from lleest.statement.checks import at, one_of
from lleest.statement.model import Model
from lleest.statement.parameters import Param
from lleest.statement.population import population_of

_MAX_BYTES = 1_000_000
_READING = ("time", "hold", "time_unit", "censored")
_EVENTS = ("initial_time", "breaks", "doses", "lag", "bioavailability")
_SETTINGS = ("value", "lower", "upper", "fixed")
_KEYS = (
    "equations",
    "parameters",
    "initial",
    "inputs",
    "burn_in",
    "student_t",
    *_READING,
    *_EVENTS,
)


def read_model(path: str | os.PathLike[str]) -> tuple[Model, dict[str, Param]]:
    """The model and the starting parameters in a model file.

    `lleest.read_data(path, model)` then reads a table by the file's column names and settings.
    """
    with Path(path).open("rb") as file, at(str(path)):
        raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise ValueError(f"a model file may hold {_MAX_BYTES:,} bytes at most")
        text = next(decodings(raw))[0].replace("\r\n", "\n").replace("\r", "\n")
        content = _toml(text)
        _check_keys(content, _KEYS)
        for key, kind in (("equations", str), ("parameters", dict)):
            if not isinstance(content.get(key), kind):
                wanted = (
                    'equations = """...""" above any [table]' if kind is str else "[parameters]"
                )
                raise ValueError(f"wanted {wanted}")
        params = {name: _param(name, entry) for name, entry in content["parameters"].items()}
        population_of(params)  # which checks the blocks
        inputs = content.get("inputs", [])
        if not isinstance(inputs, list) or not all(isinstance(name, str) for name in inputs):
            raise ValueError(f'inputs: got {inputs!r}, wanted a list of names such as ["T_ext"]')
        one_of("hold", content.get("hold", "zero"), ("zero", "linear"))
        one_of("time_unit", content.get("time_unit", "days"), tuple(TIME_UNITS))
        if not isinstance(content.get("time", ""), str):
            raise ValueError(f"time: got {content['time']!r}, wanted a column's name in quotes")
        source = Source(
            content["equations"],
            content.get("initial"),
            list(params),
            inputs,
            content.get("burn_in", 0),
            content.get("student_t"),
            {key: content[key] for key in _READING if key in content},
            *map(content.get, _EVENTS),
        )
        return build_model(source, _first_line(text)), params


def _toml(text: str) -> dict[str, Any]:
    # TOML wants quotes around a key such as a Greek letter; the user should not have to know.
    pieces = re.split(r"(\"\"\".*?\"\"\"|'''.*?''')", text, flags=re.DOTALL)
    pieces[::2] = [
        re.sub(r"(?m)^([ \t]*)(\w+)(?=[ \t]*=)", r'\1"\2"', piece) for piece in pieces[::2]
    ]
    try:
        return tomllib.loads("".join(pieces))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"this is not valid TOML: {error}") from None


def _first_line(text: str) -> int:
    """The line of the file on which the equations start."""
    match = re.search(r"(?m)^[ \t]*equations[ \t]*=[ \t]*(\"\"\"\n|'''\n)?", text)
    return 1 + text.count("\n", 0, match.end()) if match else 1


def _check_keys(table: dict[str, Any], allowed: tuple[str, ...]) -> None:
    for key in table:
        if key not in allowed:
            raise ValueError(
                f"unknown key {key!r}{suggestion(key, allowed) or f'; wanted {allowed}'}"
            )


def _param(name: str, entry: Any) -> Param:
    with at(f"parameters: {name}"):
        if name in (*_READING, "doses") and isinstance(entry, str):
            raise ValueError("move this line above [parameters]")
        fields = _fields(entry, (*_SETTINGS, "per_series", "random", "block", "corr"))
        if "random" in fields:
            with at("random"):
                random = Param(**_fields(fields["random"], _SETTINGS))
            fields = fields | {"random": random}
        param = Param(**fields)
    checked_entries([name], param)
    return param


def _fields(entry: Any, allowed: tuple[str, ...]) -> dict[str, Any]:
    fields = entry if isinstance(entry, dict) else {"value": entry}
    _check_keys(fields, allowed)
    numbers = [fields.get("value"), *(fields[k] for k in ("lower", "upper") if k in fields)]
    if not all(type(number) in (int, float) for number in numbers):
        raise ValueError(f"got {entry!r}, wanted a number, or {{ value = 1, lower = 0 }}")
    return fields
