"""The three files' text: a template each, with the core's files in place of their `#include`."""

import importlib.resources
import re
import string
from collections.abc import Mapping

_NAME = re.compile(r"\b[A-Za-z]\w*")
_ADJOINTS = re.compile(r"^#ifndef NO_ADJOINTS.*?^#endif\n", re.MULTILINE | re.DOTALL)
_INCLUDE = re.compile(r'^#include "(?!solver\.h")(.+)"\n', re.MULTILINE)


def filled(parts: Mapping[str, Mapping[str, object]], prefix: str) -> dict[str, str]:
    """The prefix goes in before the parts, so that it cannot change a user's names."""
    folder = importlib.resources.files(__package__)
    texts = {name: _amalgamated((folder / name).read_text("utf-8"), set()) for name in parts}
    spellings = {"qpjax_": f"{prefix}_", "QPJAX_": f"{prefix.upper()}_"}
    public = {
        name: spellings[name[:6]] + name[6:]
        for name in _NAME.findall("".join(texts.values()))
        if name[:6] in spellings
    }
    # With the prefix `ldl`, the core's own `ldl_solve` must give way.
    renamed = {name: f"{name}_" for name in public.values()} | public
    return {
        name: string.Template(_NAME.sub(lambda m: renamed.get(m[0], m[0]), text)).substitute(
            parts[name]
        )
        for name, text in texts.items()
    }


def _amalgamated(source: str, included: set[str]) -> str:
    def contents(match: re.Match[str]) -> str:
        if (name := match[1]) in included:
            return ""
        included.add(name)
        text = (importlib.resources.files("qpjax.native") / "core" / name).read_text("utf-8")
        return f"\n/* ---- {name} ---- */\n\n{_amalgamated(text, included)}"

    return _INCLUDE.sub(contents, _ADJOINTS.sub("", source))
