"""Phenobarbital in 59 infants (Grasela and Donn, 1985), by FOCE with interaction.

The table is pharmpy's `pheno.dta` as CSV, with ID, TIME, AMT, WGT, APGR and DV. openpkpd needs
Python 3.12.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pynlme
from openpkpd import ModelBuilder
from openpkpd.data.dataset import NONMEMDataset

import lleest
from benchmarks.common import machine, markdown, timed
from lleest import Data, Model, Param

MODEL = Model.from_equations(
    """
    V = b*WGT*(1 + c*step(4.5 - APGR))
    dA/dt = -a*WGT/V*A
    DV ~ Normal(A/V, s*A/V)
    """,
    inputs=["WGT", "APGR"],
    doses="A",
    initial={"A": 0},
)
START = [0.007, 1.5, 0.1]


def stated(values: list[float], sds: list[float], noise: float) -> dict[str, Param]:
    random = {n: Param(x, lower=0, random=sd) for n, x, sd in zip("ab", values, sds, strict=False)}
    return random | {"c": Param(values[2], lower=-0.99), "s": Param(noise, lower=0)}


def by_lleest(table: pd.DataFrame) -> dict[str, Param]:
    start = stated(START, [0.3, 0.3], 0.2)
    return lleest.fit(MODEL, Data.from_frame(table, MODEL), start, effects="focei").as_params


def by_openpkpd(table: pd.DataFrame) -> dict[str, Param]:
    dosed = (table["AMT"] > 0).astype(int)
    table = table.assign(EVID=dosed, MDV=dosed, LOW=(table["APGR"] < 5).astype(float))
    found = (
        ModelBuilder()
        .dataset(NONMEMDataset.from_dataframe(table))
        .covariates(["WGT", "LOW"])
        .subroutines(advan=1, trans=2)
        .pk("CL = THETA(1)*WGT*EXP(ETA(1))\nV = THETA(2)*WGT*(1 + THETA(3)*LOW)*EXP(ETA(2))")
        .error("Y = F*(1 + EPS(1))")
        .theta([(0, START[0], 1), (0, START[1], 100), (-0.99, START[2], 10)])
        .omega([0.09, 0.09])
        .sigma(0.04)
        .estimation(method="FOCE", interaction=True)
        .build()
        .fit()
    )
    sds = np.sqrt(found.omega_final.diagonal())
    return stated(list(found.theta_final), list(sds), found.sigma_final[0, 0] ** 0.5)


def by_pynlme(table: pd.DataFrame) -> dict[str, Param]:
    seen, doses = table[table["AMT"] == 0], dict(list(table[table["AMT"] > 0].groupby("ID")))
    given = {i: (own["TIME"].to_numpy(), own["AMT"].to_numpy()) for i, own in doses.items()}

    def predicted(phi: np.ndarray, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        (_, weight, apgar), (times, amounts) = v, given[v[0]]
        volume, ages = phi[1] * weight * (1 + phi[2] * (apgar < 5)), x[:, :1] - times
        return (ages > 0) * np.exp(-phi[0] * weight / volume * abs(ages)) @ amounts / volume

    covariates = table.groupby("ID", as_index=False).first()[["ID", "WGT", "APGR"]].to_numpy()
    beta, psi, stats, _ = pynlme.nlmefit(
        *(seen[x].to_numpy() for x in (["TIME"], "DV", "ID")),
        covariates,
        predicted,
        np.array([*np.log(START[:2]), START[2]]),
        ParamTransform=[1, 1, 0],
        REParamsSelect=[1, 2],
        ErrorModel="proportional",
        ApproximationType="FOCE",
    )
    noise = float(np.ravel(stats.errorparam)[-1])
    return stated([*np.exp(beta[:2]), beta[2]], list(np.sqrt(psi.diagonal())), noise)


def _twice(side: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> list[str]:
    warnings.simplefilter("ignore")
    (_, first), (found, warm) = (timed(partial(side, table)) for _ in range(2))
    loglik = lleest.loglik(MODEL, Data.from_frame(table, MODEL), found, effects="focei").sum()
    objective = -2 * loglik - (table["AMT"] == 0).sum() * np.log(2 * np.pi)
    return [f"{objective:.3f}", f"{first:.2f}", f"{warm:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--limit", type=float, default=600, help="seconds for each package")
    options, rows = parser.parse_args(), []
    for side in (by_lleest, by_pynlme, by_openpkpd):
        with multiprocessing.get_context("spawn").Pool(1) as process:
            work = process.apply_async(_twice, (side, pd.read_csv(options.table)))
            try:
                cells = work.get(options.limit)
            except multiprocessing.TimeoutError:
                cells = [f"two fits unfinished after {options.limit:.0f} s", "", ""]
        rows.append([side.__name__.removeprefix("by_"), *cells])
        print(*rows[-1], flush=True)
    print(machine())
    print(markdown(["package", "FOCE objective at its estimates", "first, s", "warm, s"], rows))


if __name__ == "__main__":
    main()
