"""Smooths two rough edges of the argument parser."""

import re
from typing import Any

from pneusa.errors import InputError, PneusaError


def nest_dotted_keys(mapping: dict[str, Any]) -> dict[str, Any]:
    """`--data.axes.x.points 64` arrives as the key "x.points". This files it under x."""
    nested = {key: value for key, value in mapping.items() if "." not in str(key)}
    for key, value in mapping.items():
        head, dot, rest = str(key).partition(".")
        if dot:
            below = nested.get(head)
            nested[head] = nest_dotted_keys(
                {**(below if isinstance(below, dict) else {}), rest: value}
            )
    return nested


def condense(error: BaseException) -> PneusaError:
    """Our own error if the parser wrapped one, and else the gist of the parser's."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, PneusaError):
            return cause
        cause = cause.__cause__ or cause.__context__
    text = str(error)
    keys = [key for key in re.findall(r'Parser key "([\w.]+)"', text) if key != "init_args"]
    setting = ".".join(keys).replace(".init_args", "").removeprefix("fit.").removeprefix("test.")
    expected = re.findall(
        r"Expected an? (?:<class '|typing\.)?(.+?)(?:'>)?(?:\. Got value.*)?$", text, re.M
    )
    given = re.findall(r"(?:Given value|Got value): (.*)", text)
    specific = re.findall(
        r"(?im)^[\s-]*(.*(?:not accepted|not expected|required|import|subclass|unrecognized).*)$",
        text,
    )
    if specific:
        gist = specific[-1]
    elif expected and given:
        kinds = [kind for kind in dict.fromkeys(expected) if kind != "NoneType"]
        gist = f"expected {' or '.join(kinds)}, but got {given[0]}"
    else:
        gist = " ".join(text.split())
    where = f"{setting}: " if setting else ""
    return InputError(f"{where}{gist[:300].rstrip('.')}. See `pneusa fit --help` for the settings.")
