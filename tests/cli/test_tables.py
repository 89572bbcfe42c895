"""The commands' tables: what was read, the calendar, and the formats."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lleest

MODEL = '''
equations = """
dx = -k*x*dt + dw
y ~ Normal(x, 0.1)
"""
initial = "stationary"
[parameters]
k = { value = 0.5, lower = 0 }
[derived]
life = "1/k"
'''


@pytest.fixture
def fitted(run, folder):
    def fitted(stamps, flags):
        (folder / "ou.toml").write_text(MODEL)
        pd.DataFrame({"when": stamps, "y": np.sin(range(len(stamps)))}).to_csv("a.csv", index=False)
        return run(f"fit ou.toml a.csv --json --out fit.json {flags}")

    return fitted


@pytest.fixture
def forecast(run):
    return lambda flags: list(
        pd.read_csv(io.StringIO(run(f"forecast fit.json {flags}").out))["time"]
    )


@pytest.mark.parametrize(
    ("step", "unit", "zone"),
    [
        ("MS", "months", None),
        ("ME", "days", None),
        ("QS", "years", None),
        ("YS", "years", None),
        ("D", "days", "Europe/Paris"),
        ("6h", "hours", "Europe/Paris"),
    ],
)
def test_a_forecast_steps_as_the_calendar_does(step, unit, zone, fitted, forecast):
    dates = pd.date_range(end="2024-04-03", periods=32, freq=step, tz=zone)
    fitted(dates[:12].tz_localize(None), f"--time-unit {unit}" + f" --timezone {zone}" * bool(zone))
    assert forecast("--horizon 20") == list(dates[12:].astype(str))


def test_at_is_read_as_the_table_was(fitted, forecast, run):
    stamps = pd.date_range("2024-03-10", periods=12).strftime("%d/%m/%Y")
    output = fitted(stamps, "--time-unit days --timezone Europe/Paris")
    line = (
        "read time 'when', values 'y'; 12 rows from 2024-03-10 .* to 2024-03-21.*typical gap 1 day"
    )
    assert pd.Series(output.err).str.contains(line)[0]
    report = json.loads(output.out)
    assert report["derived"]["value"]["life"] == pytest.approx(1 / report["params"]["k"])
    assert forecast("--at 03/04/2025") == ["2025-04-03 00:00:00+02:00"]
    assert forecast("--at 03/04/2025 --no-dayfirst") == ["2025-03-04 00:00:00+01:00"]
    assert forecast("--at 2024-04-01T06:00") == ["2024-04-01 06:00:00+02:00"]
    pd.DataFrame({"when": ["01/04/2024 06:00"]}).to_csv("next.csv", index=False)
    assert forecast("--like next.csv") == ["2024-04-01 06:00:00+02:00"]
    assert "--at" in run("forecast fit.json --at soon", 2).err
    (axes,) = lleest.plot.series(lleest.load("fit.json"), forecast=["2024-04-01"])
    assert axes.get_xlabel() == "when"
    assert axes.lines[1].get_xdata()[0] == np.datetime64("2024-04-01")
    plt.close("all")


def test_columns_by_number_from_standard_input(run, monkeypatch):
    rows = pd.read_csv("sunspots.csv").to_csv(header=False).encode()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(rows)))
    result = json.loads(run("fit sunspots.toml - --time 2 --values 3 --json").out)
    assert result["params"]["omega"] == pytest.approx(0.60345, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("a.tsv", pd.read_table),
        ("a.csv.gz", pd.read_csv),
        ("a.tsv.xz", pd.read_table),
        ("a.XLSX", pd.read_excel),
        ("a.parquet", pd.read_parquet),
        ("a.json", pd.read_json),
        ("a.dat", pd.read_csv),
    ],
)
def test_out_writes_the_format_that_its_name_says(name, reader, run):
    line = "simulate sunspots.toml --times 0 2 0.5 --count 2 --out"
    run(f"{line} {name}")
    pd.testing.assert_frame_equal(reader(name), pd.read_csv(io.StringIO(run(f"{line} -").out)))


@pytest.mark.parametrize(
    "line",
    [
        "simulate sunspots.toml --times 0 2 1 --out a.xls",
        "simulate sunspots.toml --times 0 2 1 --out a.png.gz",
        "fit sunspots.toml sunspots.csv --out a.csv",
    ],
)
def test_another_format_is_refused(line, run, folder):
    assert "--out" in run(line, 2).err
    assert not list(folder.glob("a.*"))
