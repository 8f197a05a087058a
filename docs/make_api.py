"""Writes docs/api.md from the docstrings. Run it as `python -m docs.make_api`."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from docstring_parser import Docstring, DocstringStyle, parse

import pneusa

Row = tuple[str, ...]
PAGE = Path(__file__).with_name("api.md")
_HEAD = """\
# API reference

`python -m docs.make_api` makes this page from the docstrings. For examples, see
[From PyTorch](pytorch.md) and [Configuration](configuration.md#python). The arguments of a model or
a data module are also its config keys and flags. A name that is not listed here is internal.
"""
_HEADER = ("Argument", "Default", "Meaning")
_FIRST = ("Simulator", "solve", "Custom", "PNeuSA")
# The members that users call. Those of other classes are hooks, which Lightning or a solver calls.
_MEMBERS = {
    "Simulator": ("forward", "rhs", "stepper", "from_config", "coords", "times", "initial_state"),
    "Features": ("stacked",),
}


def page() -> str:
    packages = [value for value in _public(pneusa).values() if isinstance(value, ModuleType)]
    blocks = [block for module in (pneusa, *packages) for block in _section(module)]
    return "\n\n".join([_HEAD.strip(), *filter(None, blocks)]) + "\n"


def _public(module: ModuleType) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def _section(module: ModuleType) -> Iterator[str]:
    entries = {n: v for n, v in _public(module).items() if not isinstance(v, ModuleType)}
    # With a word before it, or the package pneusa would take the anchor of the class PNeuSA.
    yield f"## Package {module.__name__}"
    yield _prose(module)
    listed: set[Row] = set()
    for name, value in sorted(entries.items(), key=lambda entry: entry[0] not in _FIRST):
        yield f"### {name}"
        yield _prose(value)
        if not inspect.isclass(value):
            yield _table(_HEADER, _arguments([value]))
        elif is_dataclass(value):
            yield _attributes(value)
        else:
            yield from _constructor(value, listed)
        for member in _MEMBERS.get(name, ()):
            found = getattr(value, member)
            yield f"#### {name}.{member}{'()' * callable(found)}"
            yield _prose(found)
            yield _table(_HEADER, _arguments([found])) if callable(found) else ""


def _constructor(cls: type, listed: set[Row]) -> Iterator[str]:
    """A class's arguments, with those that it passes on. Rows are `listed` once in a package."""
    owners = []
    for owner in cls.__mro__:
        if "__init__" in vars(owner) and owner.__module__.startswith("pneusa"):
            owners.append(owner)
            if not inspect.getfullargspec(owner.__init__).varkw:
                break
    if not owners:
        return
    rows = _arguments([owner.__init__ for owner in owners], owners)
    shared = [row[0] for row in rows if row in listed]
    yield _prose(owners[0].__init__)
    yield _table(_HEADER, [row for row in rows if row not in listed])
    yield f"As above: {', '.join(shared)}." if shared else ""
    listed.update(rows)


def _arguments(functions: list[Callable[..., Any]], classes: list[type] | None = None) -> list[Row]:
    described = [*functions, *(classes or ())]
    if classes:
        described += [vars(parent).get("__init__") for parent in classes[0].__mro__]
    meanings = _meanings(described)
    rows: dict[str, list[str]] = {}
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            is_rest = parameter.kind is parameter.VAR_KEYWORD
            if name == "self" or parameter.kind is parameter.POSITIONAL_ONLY:
                continue
            if is_rest and f"**{name}" in meanings:
                rows[name] = [f"`**{name}`", "", meanings[f"**{name}"]]
            elif not is_rest:
                is_required = parameter.default is parameter.empty
                default = "required" if is_required else f"`{parameter.default!r}`"
                rows.setdefault(name, [f"`{name}`", default, meanings.get(name, "")])
    return [tuple(row) for row in rows.values()]


def _attributes(cls: type) -> str:
    meanings = _meanings([cls])
    names = list(inspect.signature(cls).parameters)
    if not meanings:
        return f"Attributes: {', '.join(f'`{name}`' for name in names)}."
    return _table(["Attribute", "Meaning"], [[f"`{n}`", meanings.get(n, "")] for n in names])


def _meanings(described: list[Any]) -> dict[str, str]:
    """What the docstrings say of each argument. The first to mention it wins."""
    ours = [part for part in described if getattr(part, "__module__", "").startswith("pneusa")]
    return {
        entry.arg_name: " ".join((entry.description or "").split())
        for part in reversed(ours)
        for entry in _docstring(part).params
    }


def _docstring(value: Any) -> Docstring:
    return parse(value.__doc__ or "", DocstringStyle.GOOGLE)


def _prose(value: Any) -> str:
    found = _docstring(value)
    return _escaped("\n\n".join(filter(None, (found.short_description, found.long_description))))


def _escaped(text: str) -> str:
    """Outside code, the star of a shape such as (sample, *space) would start italics."""
    return re.sub(r"(?m)(`[^`]*`|^ {4}.*)|\*", lambda match: match[1] or r"\*", text)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    cells = ([_escaped(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
