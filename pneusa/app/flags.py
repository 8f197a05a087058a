"""A command line as one config, and the flags that only the command can read."""

import json
import re
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pneusa import config
from pneusa.errors import InputError, suggest
from pneusa.storage.formats import BEST_CHECKPOINT, CONFIG

_HELP = ("-h", "--help")


@dataclass(frozen=True)
class Command:
    """`fit`, `test` or `simulate`, as it was typed.

    Attributes:
        contents: The configs, merged, with --model, --data and every --data.KEY applied.
        sources: The configs' files.
        flags: All flags but --config, without `.init_args`, each with its value if it has one.
    """

    name: str
    contents: dict[str, Any]
    sources: list[Path]
    flags: list[tuple[str, str | None]]

    def unread_flags(self) -> list[tuple[str, str | None]]:
        return [(flag, value) for flag, value in self.flags if not _is_applied(flag)]


def read_command(arguments: Sequence[str]) -> Command:
    """Flags win over configs, wherever they stand."""
    name, *rest = arguments
    given = list(_pairs(rest))
    names = [value or "" for flag, value in given if flag in ("--config", "-c")]
    flags = [(flag, value) for flag, value in given if flag not in ("--config", "-c")]
    if not names and (checkpoint := dict(flags).get("--ckpt_path")):
        folders = (Path(checkpoint), Path(checkpoint).parent.parent)
        names = [str(folder) for folder in folders if (folder / CONFIG).is_file()][:1]
    if not all(names) or not (names or flags):
        raise InputError(f"Say what to solve, as in: pneusa {name} --config klein_gordon")
    sources = [config.find(name) for name in names]
    applied = [(flag[2:], read_value(flag, text)) for flag, text in flags if _is_applied(flag)]
    classes = [{key: value} for key, value in applied if "." not in key]
    contents = config.merge(*map(config.read, sources), *classes)
    before = deepcopy(contents["data"]["init_args"])
    for key, value in applied:
        if "." in key:
            config.assign(contents, key, value)
    others = [text or "" for flag, text in flags if not _is_applied(flag)]
    _check_new_names(before, contents, others)
    contents["data"] = config.with_absolute_paths(contents["data"], Path.cwd(), "data")
    if name != "fit" and dict(flags).get("--ckpt_path", contents.get("ckpt_path")) == config.BEST:
        if not sources:
            raise InputError("--ckpt_path best needs its run: add --config RUN.")
        flags = [(flag, value) for flag, value in flags if flag != "--ckpt_path"]
        flags.append(("--ckpt_path", str(sources[-1].parent / BEST_CHECKPOINT)))
    return Command(name, contents, sources, flags)


def _check_new_names(before: dict[str, Any], contents: dict[str, Any], texts: list[str]) -> None:
    """A flag that adds a name which nothing mentions was meant to change another one."""
    data = contents["data"]["init_args"]
    mentions = json.dumps([contents, texts], default=str, ensure_ascii=False, skipkeys=True)
    for group in ("constants", "coefficients", "definitions", "functions", "observables"):
        keys = (config.mapping(one.get(group), f"data.{group}") for one in (before, data))
        known, now = ({str(key).partition("(")[0].strip() for key in own} for own in keys)
        for name in sorted(now - known):
            # Its own key is one. A derivative's suffix or an escaped line break may adjoin it.
            if len(re.findall(rf"(?:(?<![^\W\d])|\\n){re.escape(name)}(?![^\W_])", mentions)) > 1:
                continue
            advice = suggest(name, sorted(known)) if known else "Use it, or drop the flag."
            if group == "observables":  # An output needs no mention, so only its name can tell.
                if not (meant := _misspelt(name, known & now)):
                    continue
                advice = f"Did you mean '{meant}'? To have both, add it to the config."
            raise InputError(f"data.{group}.{name} is used nowhere. {advice}")


def _misspelt(name: str, known: set[str]) -> str | None:
    """The name that it nearly is. Names that differ in their numbers alone are a series."""
    stem = re.sub(r"\d", "", name)
    others = {own.lower(): own for own in known if re.sub(r"\d", "", own) != stem}
    return next((others[own] for own in get_close_matches(name.lower(), others, 1, 0.85)), None)


def _is_applied(flag: str) -> bool:
    return flag in ("--model", "--data") or (flag.startswith("--data.") and flag != "--data.help")


def read_value(flag: str, text: str | None) -> Any:
    if text is None:
        raise InputError(f"{flag} needs a value.")
    return config.parse_yaml(text, flag)


def _pairs(arguments: list[str]) -> Iterator[tuple[str, str | None]]:
    """Flags with their values. A value may start with a minus sign, as an expression can."""
    while arguments:
        flag, equals, value = arguments.pop(0).partition("=")
        if not equals and arguments and not arguments[0].startswith("--") and flag not in _HELP:
            equals, value = "=", arguments.pop(0)
        yield flag.replace(".init_args.", "."), value if equals else None
