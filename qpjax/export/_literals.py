"""Numbers and text as C99 initialisers."""

import math
import string
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Shaped

_BYTES_PER_ROW = 128  # As in `solver.c`.
_PER_LINE = 8
# Not quotes or backslashes, the question marks of trigraphs, the stars of comments, or the digits
# that would lengthen an escape.
_PLAIN = string.ascii_letters + "89 _-+.,:;=()[]<>{}!#%&'/^|~"
_SPELLINGS = [chr(byte) if chr(byte) in _PLAIN else f"\\{byte:o}" for byte in range(256)]
_IN_A_NAME = [chr(b) if chr(b) in _PLAIN + string.digits else f"\\{b:03o}" for b in range(256)]


def designated(members: Mapping[str, str]) -> str:
    """From each designator, such as `.start` or `[C]`, to its initialiser."""
    return "{" + ", ".join(f"{name} = {value}" for name, value in members.items()) + "}"


def numbers(array: Shaped[np.ndarray, " _"]) -> str:
    """They are read back to the last bit. C has no empty arrays, so an empty one holds a zero."""
    return _braced(list(map(number, array.tolist())) or ["0"])


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def raw(data: bytes) -> str:
    """As rows of `_BYTES_PER_ROW`, whose last zeros C fills in. Strings compile fastest."""
    rows = (data[at : at + _BYTES_PER_ROW] for at in range(0, len(data), _BYTES_PER_ROW))
    return "{" + ",\n".join(_quoted(row.rstrip(b"\0"), _SPELLINGS) for row in rows) + "}"


def strings(texts: Sequence[str]) -> str:
    """In UTF-8, with an octal escape for each byte that could be taken for anything but text."""
    return _braced([_quoted(t.encode("utf-8", "backslashreplace"), _IN_A_NAME) for t in texts])


def _quoted(data: bytes, spellings: list[str]) -> str:
    return '"' + data.decode("latin-1").translate(spellings) + '"'


def _braced(words: list[str]) -> str:
    lines = (",".join(words[at : at + _PER_LINE]) for at in range(0, len(words), _PER_LINE))
    return "{" + ",\n".join(lines) + "}"
