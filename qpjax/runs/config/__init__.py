"""From a TOML file to typed, frozen keys."""

from qpjax.runs.config._keys import (
    Config,
    Data,
    Evaluation,
    FullSolver,
    ModelKeys,
    Options,
    empty_table,
    section,
)
from qpjax.runs.config._optimizer import build_optimizer
from qpjax.runs.config._schema import (
    Count,
    Natural,
    Positive,
    Table,
    build,
    check_options,
    suggestion,
    to_table,
)
from qpjax.runs.config._toml import (
    FORMAT_VERSION,
    flattened,
    merged,
    nested,
    parse_override,
    read_table,
    require_known_version,
)
from qpjax.runs.config._user_code import imported, method_maker, named_loss, traits
