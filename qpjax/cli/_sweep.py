"""`qpjax sweep`."""

import argparse
import sys

from qpjax.cli._common import integer_from, use_default_precision
from qpjax.cli._exit_code import ExitCode
from qpjax.cli._run import add_config_arguments, output_folder, part
from qpjax.runs.run import aligned, measured_columns
from qpjax.runs.sweep import SweepFolder, load_grid, run_sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, example="smoke")
    parser.add_argument(
        "--workers",
        type=integer_from(1),
        default=1,
        help="runs at once, which disturb each other's timings; default: %(default)s",
    )
    parser.add_argument("--shard", type=part, metavar="I/N", help="do only the I-th of N parts")


def run(arguments: argparse.Namespace) -> ExitCode:
    grid = load_grid(arguments.config, arguments.overrides)
    sweep = SweepFolder(output_folder(arguments))
    failures = run_sweep(
        grid, sweep, workers=arguments.workers, shard=arguments.shard, prepare=use_default_precision
    )
    if rows := {run.name: m.model for run in grid.runs if (m := sweep.folder(run).metrics())}:
        print(aligned({"run": list(rows), **measured_columns(list(rows.values()))}))
    print(f"{len(rows)} of {len(grid.runs)} runs have finished. Wrote {sweep.results}")
    for name, reason in failures.items():
        print(f"qpjax sweep: {name} failed: {reason}", file=sys.stderr)
    return ExitCode.FAILURE if failures else ExitCode.SUCCESS
