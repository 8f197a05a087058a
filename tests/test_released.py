"""A program written against a release keeps working: its names, arguments and defaults stay.

`python -m tests.test_released > tests/stored/api_N.json` records a release's.
"""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "stored"


def arguments_of(thing):
    """Each argument's default, and those that may be given by position."""
    owners = thing.__mro__ if inspect.isclass(thing) else [thing]
    functions = [vars(o).get("__init__") if inspect.isclass(o) else o for o in owners]
    defaults, positional = {}, None
    for function in filter(inspect.isfunction, functions):
        found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
        named = [p for p in found if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        defaults = {p.name: repr(p.default) for p in named} | defaults
        if positional is None:
            positional = [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD]
        if all(p.kind != p.VAR_KEYWORD for p in found):
            break
    return {"defaults": defaults, "positional": positional or []}


def public_api():
    api = {}
    for package in ("", ".callbacks", ".data", ".models", ".networks"):
        module = import_module(f"pneusa{package}")
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                api[f"pneusa{package}.{name}"] = arguments_of(thing)
    return api


@pytest.mark.parametrize("release", sorted(STORED.glob("api_*.json")), ids=lambda path: path.stem)
def test_every_released_argument_is_taken_as_before(release):
    now, required = public_api(), repr(inspect.Parameter.empty)
    for name, before in json.loads(release.read_text()).items():
        assert now[name]["positional"][: len(before["positional"])] == before["positional"], name
        for argument, default in before["defaults"].items():
            assert argument in now[name]["defaults"], (name, argument)
            assert default in (required, now[name]["defaults"][argument]), (name, argument)
        new = now[name]["defaults"].keys() - before["defaults"].keys()
        assert all(now[name]["defaults"][argument] != required for argument in new), name


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in public_api().items())
    print("{", ",\n".join(lines), "}", sep="\n")
