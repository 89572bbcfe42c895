"""Time lleest against its peers in float64, on whatever device JAX has."""

import argparse

import jax

from benchmarks.common import machine, markdown
from benchmarks.speed import native, rows
from benchmarks.store import RESULTS

PARTS = rows.PARTS | {"uneven": native.uneven, "first_ring_fit": native.first_ring_fit}


def main() -> None:
    everything = [*PARTS, "bare", "plot"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=everything, default=everything)
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    table = []
    for row in (row for name in parts if name in PARTS for row in PARTS[name]()):
        ratio = row.theirs / row.ours
        times = (
            f"{1e3 * seconds:,.{int(seconds < 0.1) + int(seconds < 0.01)}f}" for seconds in row[2:4]
        )
        table.append([row.work, row.against, *times, f"{ratio:.{int(ratio < 100)}f}"])
    print(machine())
    print(markdown(["work", "against", "lleest, ms", "peer, ms", "ratio"], table))
    if "bare" in parts:
        titles = ["model", "one series", "96 series", "tracing and compiling, s"]
        print(markdown(titles, native.against_bare_code()))
    if "plot" in parts:
        from benchmarks.speed.accuracy import save_plot

        save_plot(RESULTS / "accuracy.png")
        print(f"Accuracy against time: {RESULTS / 'accuracy.png'}")


if __name__ == "__main__":
    main()
