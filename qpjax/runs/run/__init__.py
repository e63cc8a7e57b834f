"""One run: its work, its measurements and its folder."""

from qpjax.runs.run._experiment import SharedWork, check_config, run_experiment
from qpjax.runs.run._folder import (
    LOCK,
    RunFolder,
    environment,
    read_json,
    require_empty,
    write_json,
)
from qpjax.runs.run._metrics import Metrics, aligned, describe, duration, fastest, measured_columns
from qpjax.runs.run._stopping_early import Stop, as_accurate
