"""The options by which a table is read."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lleest.io.language.equations import error_bars, stated_source
from lleest.io.language.expressions import suggestion
from lleest.io.tables import repeats
from lleest.io.tables.dosing_table import Dosing
from lleest.io.tables.naming import folded, is_number
from lleest.statement.calendar import TIME_UNITS
from lleest.statement.checks import one_of, positive_number
from lleest.statement.model import Model, check_model, stated_outputs


@dataclasses.dataclass
class Reading:
    """How to read a table. `lleest.read_data` describes the options."""

    time: Any = None
    values: Any = None
    inputs: Any = None
    by: Any = None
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
    spacing: Any = None
    long: Any = None
    wide: bool | None = None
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
        given = {name: x for name, x in options.items() if x is not None}
        for name, rival in (("time", "spacing"), ("spacing", "time")):
            if name in given:
                defaults.pop(rival, None)
        reading = cls(**defaults | given)
        reading.inputs, reading.missing = _listed(reading.inputs or ()), _listed(reading.missing)
        for name in ("time", "values", "long"):
            if getattr(reading, name) is not None:
                setattr(reading, name, _listed(getattr(reading, name)))
        reading._check()
        return reading

    def _check(self) -> None:
        one_of("repeated", self.repeated or "error", repeats.CHOICES)
        if self.dosing.states and self.repeated not in (None, "keep"):
            raise ValueError(f"repeated: got {self.repeated!r}, but a dosing table keeps every row")
        one_of("fill_inputs", self.fill_inputs or "hold", ("hold", "linear"))
        one_of("decimal", self.decimal or ".", (".", ","))
        one_of("time_unit", self.time_unit or "days", tuple(TIME_UNITS))
        if self.spacing is not None:
            positive_number("spacing", self.spacing)
        if self.time == [] or (self.time and self.spacing):
            raise ValueError("time, spacing: wanted a column of times, or else the rows' spacing")
        if self.long is not None and len(self.long) != 2:
            raise ValueError(f"long: got {self.long}, wanted the columns of names and of values")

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
        if self.time is None and self.spacing is None and "TIME" in places:
            dated = "DATE" in places and ":" in str(list(frame.iloc[:1, places["TIME"]]))
            reading.time = ["DATE"] * dated + ["TIME"]
        if self.by is None and "ID" in places and reading.repeated == "keep":
            reading.by = "ID" if frame.iloc[:, places["ID"]].nunique() > 1 else None
        if "DV" in places and self.dosing.states and self.values != []:
            unnamed = self.values is None or (
                len(self.values) == 1
                and folded(self.values[0]).upper() not in places
                and not is_number(self.values[0])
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
        if given is not None and (len(values) > 1 or not isinstance(given, str | int)):
            raise ValueError(
                f"censored: got {given!r}, wanted a column by name for any of {list(values)}"
            )
        return [None if given is None else str(given)] * len(values)

    @property
    def named_columns(self) -> list[str]:
        names = [
            *(self.time or ()),
            self.by,
            *(self.long or ()),
            *(self.values or ()),
            *self.inputs,
        ]
        return [str(name) for name in names if name is not None]


def _listed(names: Any) -> list[str]:
    return (
        [str(name) for name in names]
        if np.iterable(names) and not isinstance(names, str)
        else [str(names)]
    )
