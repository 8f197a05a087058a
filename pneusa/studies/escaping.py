"""Keeping names as text in a spreadsheet and in LaTeX."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "[": "{[}",
        "*": "{*}",
        "ε": r"$\varepsilon$",
        "Λ": r"$\Lambda$",
        "ρ": r"$\rho$",
        "ν": r"$\nu$",
        "±": r"$\pm$",
        "×": r"$\times$",
        "≥": r"$\geq$",
        "ℓ": r"$\ell$",
        "Δ": r"$\Delta$",
        "²": "$^2$",
        "₀": "$_0$",
        "–": "--",
    }
)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_inert(value) for value in row] for row in [header, *rows])
    return text.getvalue()


def latex_text(text: str) -> str:
    return text.translate(LATEX)


def _inert(value: Any) -> Any:
    """A spreadsheet runs a field that starts like a formula, even a quoted one."""
    if isinstance(value, dict | list):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{value}"
    return value
