"""`qpjax export`."""

import argparse
from pathlib import Path

from qpjax.cli._common import use_default_precision
from qpjax.cli._exit_code import ExitCode
from qpjax.learning import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="an exact model, saved by qpjax fit with no -k"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="a new or empty folder"
    )
    parser.add_argument(
        "--prefix", default="qpjax", help="what every name in C begins with (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> ExitCode:
    use_default_precision()
    load(arguments.model).export(arguments.out, prefix=arguments.prefix)
    print(f"Wrote solver.c, solver.h and example.c in {arguments.out}")
    return ExitCode.SUCCESS
