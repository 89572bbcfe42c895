"""The options by which a table is read, and how its columns are named."""

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lleest.io import repeats
from lleest.io.dosing_table import Dosing
from lleest.io.equations import error_bars, stated_source
from lleest.io.expressions import suggestion
from lleest.statement.checks import one_of
from lleest.statement.model import Model, check_model, stated_outputs


@dataclasses.dataclass
class Reading:
    """How to read a table. `lleest.read_data` describes the options."""

    time: str | None = None
    values: Any = None
    inputs: Any = None
    by: str | None = None
    hold: str | None = None
    time_unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    origin: Any = None
    decimal: str | None = None
    missing: Any = ()
    repeated: str | None = None
    fill_inputs: str | None = None
    censored: Any = None
    # These two come from the model, and are no options.
    dosing: Dosing = Dosing()  # noqa: RUF009
    error_bars: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model | None, options: dict[str, Any]) -> "Reading":
        known = [field.name for field in dataclasses.fields(cls)[:-2]]
        for name in options:
            if name not in known:
                raise ValueError(f"unknown option {name!r}{suggestion(name, known)}")
        defaults: dict[str, Any] = {}
        if model is not None:
            check_model(model)
            source = stated_source(model)
            defaults = {"values": stated_outputs(model), "inputs": model.inputs}
            defaults |= (source and source.reading) or {}
            dosed = tuple(
                model.states[i] if model.states and i < len(model.states) else i
                for i in model.doses
            )
            defaults["dosing"] = Dosing(dosed, tuple(name.upper() for name in model.inputs))
            defaults["error_bars"] = frozenset(error_bars(model))
        reading = cls(**defaults | {k: v for k, v in options.items() if v is not None})
        reading.inputs, reading.missing = _listed(reading.inputs or ()), _listed(reading.missing)
        reading.values = None if reading.values is None else _listed(reading.values)
        one_of("repeated", reading.repeated or "error", repeats.CHOICES)
        if reading.dosing.states and reading.repeated not in (None, "keep"):
            raise ValueError(
                f"repeated: got {reading.repeated!r}, but a dosing table keeps every row"
            )
        one_of("fill_inputs", reading.fill_inputs or "hold", ("hold", "linear"))
        one_of("decimal", reading.decimal or ".", (".", ","))
        return reading

    def for_dosing_table(self, frame: pd.DataFrame, places: dict[str, int]) -> "Reading":
        """With TIME, ID, DV and CENS for what is not stated. `places` is by name in capitals."""
        if self.dosing.states and self.values != [] and "AMT" not in places:
            raise ValueError("the model takes doses, but there is no column 'AMT'")
        reading = dataclasses.replace(self, repeated=self.repeated or "keep")
        if (
            self.censored is None
            and "CENS" in places
            and len(self.values or ()) <= 1
            and (self.values or self.dosing.states)
        ):
            reading.censored = "CENS"
        if self.time is None and "TIME" in places:
            reading.time = "TIME"
        if self.by is None and "ID" in places and reading.repeated == "keep":
            reading.by = "ID" if frame.iloc[:, places["ID"]].nunique() > 1 else None
        if "DV" in places and self.dosing.states and self.values != []:
            unnamed = self.values is None or (
                len(self.values) == 1 and folded(self.values[0]).upper() not in places
            )
            reading.values = ["DV"] if unnamed else self.values
        return reading

    def censoring_columns(self, values: Sequence[str]) -> list[str | None]:
        """For each of the value columns."""
        given = self.censored if values else None
        if isinstance(given, Mapping):
            by_value = {folded(name): str(column) for name, column in given.items()}
            if unknown := by_value.keys() - set(map(folded, values)):
                raise ValueError(
                    f"censored: {min(unknown)!r} is not among the values {list(values)}"
                )
            return [by_value.get(folded(name)) for name in values]
        if given is not None and (len(values) > 1 or not isinstance(given, str)):
            raise ValueError(
                f"censored: got {given!r}, wanted a column by name for any of {list(values)}"
            )
        return [given] * len(values)

    @property
    def named_columns(self) -> list[str]:
        names = [self.time, self.by, *(self.values or ()), *self.inputs]
        return [name for name in names if name is not None]


def _listed(names: Any) -> list[str]:
    return (
        [str(name) for name in names]
        if np.iterable(names) and not isinstance(names, str)
        else [str(names)]
    )


def folded(name: Any) -> str:
    """A header without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def position(name: str, headers: Sequence[str]) -> int:
    exact = [i for i, header in enumerate(headers) if header.strip() == name]
    found = exact or [i for i, header in enumerate(headers) if folded(header) == folded(name)]
    if len(found) > 1:
        raise ValueError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {name!r}; rename one"
        )
    if not found:
        shown = [header[:40] for header in headers[:20]]
        raise ValueError(f"there is no column {name!r} among {shown}{suggestion(name, headers)}")
    return found[0]
