"""`qpjax run`."""

import argparse
import hashlib
import os
import re
from pathlib import Path

import jax

from qpjax._atomic import expanded
from qpjax.cli._common import plain_notes, use_default_precision
from qpjax.cli._exit_code import ExitCode
from qpjax.runs.config import Config, Table, build, read_table
from qpjax.runs.plots import draw_summary
from qpjax.runs.run import RunFolder, describe, run_experiment
from qpjax.runs.studies import run_study
from qpjax.runs.sweep import SWEEP_KEYS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, example="quickstart")
    parser.add_argument(
        "--process",
        type=part,
        metavar="I/N",
        help="be one of N processes that share the run, and meet at JAX_COORDINATOR_ADDRESS",
    )
    parser.add_argument(
        "--distributed",
        action="store_true",
        help="share the run with the processes that JAX finds itself, on a TPU slice or in Slurm",
    )


def add_config_arguments(parser: argparse.ArgumentParser, *, example: str) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help=f"a TOML file, or a bundled name such as {example}"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="override a key, as in --set model.k=10; may be repeated",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="default: a folder in runs/, named after the config"
    )


def part(text: str) -> tuple[int, int]:
    """I/N. Schedulers count from 0 or from 1, so N/N is the same part as 0/N."""
    match = re.fullmatch(r"(\d+)/(\d*[1-9]\d*)", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(
            f"must be I/N, with N positive and I at most N, not {text}"
        )
    return int(match[1]) % int(match[2]), int(match[2])


def output_folder(arguments: argparse.Namespace) -> Path:
    if arguments.out is not None:
        return expanded(arguments.out)
    name = Path(arguments.config).stem
    if arguments.overrides:  # Each variation gets a folder of its own.
        name += "-" + hashlib.sha256(repr(arguments.overrides).encode()).hexdigest()[:6]
    return Path("runs", name)


@plain_notes()
def run(arguments: argparse.Namespace) -> ExitCode:
    table = read_table(arguments.config, arguments.overrides)
    for key in table.keys() & SWEEP_KEYS:
        raise ValueError(f"{arguments.config} has the key {key}, so it is for `qpjax sweep`")
    if "study" in table:
        return _run_study(table, arguments)
    config, folder = build(Config, table), RunFolder(output_folder(arguments))
    _join_other_processes(arguments)
    use_default_precision()
    if metrics := run_experiment(config, folder, draw=draw_summary):
        print(describe(metrics))
        print(f"The model, the metrics and summary.png are in {folder.path}")
    return ExitCode.SUCCESS


def _run_study(table: Table, arguments: argparse.Namespace) -> ExitCode:
    if arguments.process or arguments.distributed:
        raise ValueError("a study runs in one process: leave out --process and --distributed")
    use_default_precision()
    print(run_study(table, output_folder(arguments)))
    return ExitCode.SUCCESS


def _join_other_processes(arguments: argparse.Namespace) -> None:
    if arguments.process:
        if "JAX_COORDINATOR_ADDRESS" not in os.environ:
            raise ValueError("--process needs JAX_COORDINATOR_ADDRESS=HOST:PORT, of process 0")
        index, count = arguments.process
        jax.distributed.initialize(
            num_processes=count, process_id=index, cluster_detection_method="deactivate"
        )
    elif arguments.distributed:
        jax.distributed.initialize()
