"""The statements of a MATLAB or Octave file, without its comments. None of them is ever run."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qpjax.io import quoted

# A quote directly after a value is a transpose.
STRING = r"""(?<![\w.)\]}'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(rf"{STRING}|(?P<comment>[%#].*)|(?P<dots>\.\.\..*\n)|[][(){{}};,\n]")
_EQUALS_OR_INDEX = re.compile(rf"{STRING}|[=<>~!]=|[(){{}}=]")
_TARGETS = re.compile(r"(\[[^]]*\]|\w[\w.@]*)\s*([-+*/\\^|&]?)")
_HEADER = re.compile(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=)?")
_OPENING = re.compile(r"(?:if|for|parfor|while|switch|try|do|unwind_protect)\b(.*)", re.DOTALL)
_BRANCH = re.compile(r"(?:else|elseif|case|otherwise|catch)\b(.*)", re.DOTALL)
_CLOSING = re.compile(r"end(if|for|parfor|while|switch|function|_\w+)?$|until\b")


class Statement(NamedTuple):
    """`targets` are what it assigns to, as in `("mpc", "bus")`, each up to its first index."""

    text: str
    targets: tuple[tuple[str, ...], ...] = ()
    value: str = ""
    is_plain: bool = False  # Whether it always runs, and makes its one target equal to `value`.

    def __str__(self) -> str:
        return quoted(self.text.partition("\n")[0].strip())


def body_of(text: str) -> tuple[str | None, list[Statement]]:
    """The first function's output, if it has just one, and the statements that a call may reach."""
    output, body, depth, may_have_returned = None, list[Statement](), 0, False
    for piece in _pieces(_without_block_comments(text)):
        if header := _HEADER.match(piece):
            if any(statement.targets for statement in body):
                break
            output = header[1]
        elif piece == "return":
            if not depth:
                break
            may_have_returned = True
        elif keyword := _OPENING.match(piece) or _BRANCH.match(piece):
            depth += keyword.re is _OPENING
            # With no comma after it, a condition runs on into the block's first statement.
            starts = (space.end() for space in re.finditer(r"\s+", keyword[1]))
            inner = (_parsed(keyword[1][start:], always_runs=False) for start in starts)
            body += [statement for statement in inner if statement.targets][:1]
        elif _CLOSING.match(piece):
            depth = max(depth - 1, 0)
        else:
            body.append(_parsed(piece, always_runs=not (depth or may_have_returned)))
    return output, body


def _parsed(text: str, *, always_runs: bool) -> Statement:
    left, value = _sides(text)
    match = _TARGETS.fullmatch(re.sub(r"\s*([.@])\s*", r"\1", left))
    if match is None:
        return Statement(text)
    names = re.findall(r"(?<![\w.@])\w+(?:\.\w+)*", match[1])
    targets = tuple(tuple(name.split(".")) for name in names)
    return Statement(text, targets, value, always_runs and not match[2] and names == [match[1]])


def _sides(text: str) -> tuple[str, str]:
    """Those of an assignment, with an @ for each index on the left. Otherwise both are empty."""
    left, depth, start = "", 0, 0
    for token in _EQUALS_OR_INDEX.finditer(text):
        if not depth and token[0] == "=":
            return left + text[start : token.start()], text[token.end() :].strip()
        if not depth and token[0] in "({":
            left += f"{text[start : token.start()]}@"
        depth += (token[0] in "({") - (token[0] in ")}")
        start = token.end() if token[0] in ")}" else start
    return "", ""


def _pieces(text: str) -> Iterator[str]:
    parts, depth, start = [], 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[({") - (token[0] in "])}")
        is_last = depth <= 0 and token[0] in ";,\n"
        if token.lastgroup or is_last:
            parts += [text[start : token.start()], " "]
            start = token.end()
        if is_last:
            yield from filter(None, ["".join(parts).strip()])
            parts, depth = [], 0
    if depth:
        rest = Statement("".join([*parts, text[start:]]).strip())
        raise ValueError(f"{rest} does not begin a whole table: a bracket is never closed")


def _without_block_comments(text: str) -> str:
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        if not depth:
            kept.append(line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    if depth:
        raise ValueError("a block comment is never closed: end it with %} on a line of its own")
    return "\n".join([*kept, "", ""])
