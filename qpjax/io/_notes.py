"""Telling the user where a fault is, what was passed over, and which name may be meant."""

import contextlib
import difflib
import itertools
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence

_MOST_LISTED = 12
_MOST_NOTES = 8


class InputWarning(UserWarning):
    """A file was read, but a part of it was passed over or could mean something else."""


def warn(*source_and_note: object) -> None:
    """From the caller's line, however deep in the readers the note arises."""
    modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in itertools.takewhile(lambda name: name.startswith("qpjax."), modules))
    warnings.warn(": ".join(map(str, source_and_note)), InputWarning, stacklevel=depth + 1)


@contextlib.contextmanager
def blaming(source: object) -> Iterator[None]:
    """Puts `source` in front of the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def passed_over(kind: str, names: Collection[str]) -> tuple[str, ...]:
    """A note if there are any names, which is never cut short: any of them may matter."""
    return (f"passed over the {kind} {', '.join(names)}",) if names else ()


def in_few(notes: Sequence[str]) -> list[str]:
    """The first few, and then the last one, with a count of those between."""
    skipped = len(notes) - _MOST_NOTES - 1
    if skipped <= 0:
        return list(notes)
    return [*notes[:_MOST_NOTES], f"{notes[-1]} (and {skipped} more such notes)"]


def listed(names: Collection[str]) -> str:
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return ", ".join(itertools.islice(names, _MOST_LISTED)) + more or "none"


def nearest(name: str, choices: Iterable[str], likeness: float = 0.6) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, 1, likeness)
    return by_lower_case[matches[0]] if matches else None


def guess(name: str, choices: Iterable[str]) -> str:
    """The end of a message about a wrong name."""
    match = nearest(name, choices)
    return "" if match is None else f" (did you mean {match!r}?)"
