import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lleest


def table_of(result):
    return pd.read_csv(io.StringIO(result.out))


def test_a_fit_goes_on_through_files(run):
    header, *rows = Path("sunspots.csv").read_text().splitlines(keepends=True)
    for name, part in {"old": rows[:300], "next": rows[300:308], "last": rows[308:]}.items():
        Path(f"{name}.csv").write_text("".join([header, *part]))
    run("fit sunspots.toml old.csv --out fit.json")
    assert "another file" in run("update fit.json next.csv --out fit.json", 2).err
    assert len(table_of(run("update fit.json next.csv --out live.json"))) == 8
    last = table_of(run("update live.json last.csv --out live.json"))

    fit = lleest.load("fit.json")
    everything = lleest.read_data("sunspots.csv", fit.model)
    whole, name = fit.filter(data=everything), fit.outputs[0]
    assert last[f"{name}_residual"].item() == pytest.approx(whole.standardized_innovations[-1, 0])
    assert lleest.Live.load("live.json").loglik == pytest.approx(whole.loglik)
    ahead = table_of(run("forecast live.json --horizon 3"))
    assert ahead[name].to_numpy() == pytest.approx(
        fit.forecast(everything.times[-1] + [1, 2, 3], data=everything).observation_mean[:, 0]
    )

    saved = {path: path.read_bytes() for path in Path().glob("*.json")}
    assert "seen already" in run("update live.json last.csv --out live.json", 2).err
    assert "is a saved fit" in run("update live.json last.csv --out fit.json", 2).err
    assert "need a saved fit" in run("forecast live.json --horizon 3 --uncertainty", 2).err
    assert saved == {path: path.read_bytes() for path in Path().glob("*.json")}

    plain, wide = (
        table_of(run(f"forecast fit.json --horizon 30 {x}"))
        for x in ("", "--uncertainty --plot a.png")
    )
    assert np.all(
        wide[f"{name}_upper"] - wide[f"{name}_lower"]
        > plain[f"{name}_upper"] - plain[f"{name}_lower"]
    )


def test_one_of_several_series_goes_on(run):
    run("simulate sunspots.toml --times 0 99 1 --count 2 --out all.csv")
    table = pd.read_csv("all.csv")
    time = next(name for name in table if name != "series")
    table[table[time] < 90].to_csv("old.csv", index=False)
    table[table[time] >= 90].to_csv("new.csv", index=False)
    run("fit sunspots.toml old.csv --pool series --out fit.json")
    assert "--series: wanted one" in run("update fit.json new.csv --by series", 2).err
    name, fit = table["series"].iloc[-1], lleest.load("fit.json")
    method = "--method gaussian --steps 20"
    run(f"update fit.json new.csv --by series --series {name} {method} --out live.json")
    wanted = lleest.loglik(
        fit.model, lleest.read_data("all.csv", fit.model, by="series")[1], fit.params
    )
    assert lleest.Live.load("live.json").loglik == pytest.approx(wanted, abs=1e-3)
