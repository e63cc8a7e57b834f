"""Do every run of a config's grid, skipping those that have finished, and write results.csv."""

import argparse
import sys

from qpjax.cli._common import ExitCode, integer_from, use_default_precision
from qpjax.cli._run import add_config_arguments, output_folder, part
from qpjax.runs._grid import load_plan
from qpjax.runs._metrics import aligned, cell, duration, factor, percent
from qpjax.runs._sweep import run_sweep
from qpjax.runs._sweep_folder import SweepFolder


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
    plan = load_plan(arguments.config, arguments.overrides)
    sweep = SweepFolder(output_folder(arguments))
    failures = run_sweep(
        plan, sweep, workers=arguments.workers, shard=arguments.shard, prepare=use_default_precision
    )
    if rows := {run.name: m.model for run in plan.runs if (m := sweep.folder(run).metrics())}:
        columns = {
            "run": list(rows),
            "gap": [percent(row.gap) for row in rows.values()],
            "ratio": [cell(row.ratio, "z.4f") for row in rows.values()],
            "worst violation": [cell(row.violation, ".1e") for row in rows.values()],
            "fell back": [cell(row.fallback_share, ".1%") for row in rows.values()],
            "time per instance": [duration(row.seconds_per_instance) for row in rows.values()],
            "speed-up": [factor(row.speed_up) for row in rows.values()],
        }
        print(aligned(columns))
    print(f"{len(rows)} of {len(plan.runs)} runs have finished. Wrote {sweep.results}")
    for name, reason in failures.items():
        print(f"qpjax sweep: {name} failed: {reason}", file=sys.stderr)
    return ExitCode.FAILURE if failures else ExitCode.SUCCESS
