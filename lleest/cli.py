"""The `lleest` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import lleest
from lleest import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="lleest", description=lleest.__doc__)
    parser.add_argument("--version", action="version", version=f"lleest {lleest.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("demo", help="fit a damped oscillator to the sunspot numbers")
    command.add_argument(
        "--plot", type=Path, default="sunspots.png", help="where to save it (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    try:
        return 0 if demo.run(options.plot).converged else 1
    except (OSError, ValueError) as error:
        parser.exit(2, f"lleest: {error}\n")
